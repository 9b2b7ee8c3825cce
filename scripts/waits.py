"""How long users wait for whole jobs, each in a new process, beside the released commit in the same run."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

RELEASED = "dd697dc"
ROOT = Path(__file__).resolve().parents[1]
# A single round, whose noise is taken as a tenth.
_NOISE = 0.1
Line = list[str]


@dataclass(frozen=True)
class Job:
    """Three Python programs, which run one after another in an empty folder. Only `timed` is on the clock.

    Attributes:
        target: how many times as fast as the release it should be, or None.
        before: makes what the job starts from.
        costs: prints, as JSON on its last line, a list of numbers of which each is better if lower. If it is empty,
            `timed` prints them.
        worse: the share by which any of them may exceed the release's. With 0 they must be equal.
    """

    name: str
    target: float | None
    timed: str
    before: str = ""
    costs: str = ""
    worse: float = 0.0


def command(line: str) -> str:
    """Return a program that runs `delay-gym` with these arguments."""
    return f"from baselines.cli import main\nassert main({line.split()!r}) == 0\n"


_TANK = """
import json, baselines, control
env = "delay_gym:DelayedPlant-v2"
tank = dict(
    plant=control.tf(2, [120, 1]), system_delay=(27, 33), gain=(0.9, 1.1), measurement_noise=0.2, sample_period=1,
    computation_delay=0, actuator_rate=float("inf"), duration=900, command_range=(0, 100),
    reference={"kind": "step", "amplitude": 50, "start": 10},
)
"""
_LINK = "--scenario wireless"
# A network whose weights are set to a law that balances the pole, so that each episode lasts its 1,000 steps.
_BALANCER = """
import torch
from stable_baselines3 import PPO
model = PPO("MlpPolicy", "InvertedPendulum-v5", seed=0, device="cpu")
first, _, second, _ = model.policy.mlp_extractor.policy_net
with torch.no_grad():
    first.weight *= 0.1
    second.weight *= 0.1
    slope = second.weight @ first.weight
    model.policy.action_net.weight[:] = torch.tensor([[0.5, 5, 0.5, 0.75]]) @ torch.linalg.pinv(slope)
model.save("model.zip")
"""
# It runs first, while there are no compiled kernels, and leaves them for the other jobs.
FIRST_START = Job(
    "the first start ever",
    2,
    "import gymnasium\n"
    "env = gymnasium.make('delay_gym:DelayedDoubleIntegrator-v0')\n"
    "env.reset(seed=0)\n"
    "print([-env.step([0.5])[1]])",
    worse=1e-9,
)
JOBS = [
    Job(
        "train apg on field",
        3,
        command("train apg --scenario field --out run"),
        costs="import baselines\n"
        "print([-baselines.compare(['run'], scenario='field', episodes=500).summary[0]['score']])",
        # About as much as training seeds differ.
        worse=0.02,
    ),
    Job(
        "tune pid for a tank",
        5,
        _TANK + "json.dump(baselines.tune('pid', env, **tank), open('gains.json', 'w'))",
        costs=_TANK + "print([baselines.evaluate('pid', env, options=json.load(open('gains.json')), **tank)"
        ".cost.mean().item()])",
        worse=0.002,
    ),
    Job(
        "export tuned-pid after compare",
        None,
        command(f"export tuned-pid {_LINK} --out deploy"),
        before=command(f"compare --policies tuned-pid {_LINK} --episodes 10"),
        # The header states the gains, which must be those of the comparison.
        costs="""
import json, pathlib
gains = json.loads(next(pathlib.Path().glob("runs/*/cells/tuned-*.json")).read_text())["options"]
assert all(f"{name}={gain}" in pathlib.Path("deploy/controller.h").read_text() for name, gain in gains.items())
print([])
""",
    ),
    Job(
        "train ppo for 20,000 steps",
        None,
        command("train ppo --timesteps 20000 --out run"),
        costs="import json; print([json.load(open('run/score.json'))['cost']])",
        worse=0.05,
    ),
    Job(
        "evaluate an MLP on InvertedPendulum-v5",
        4,
        "import baselines\n"
        "print((-baselines.evaluate(baselines.load_agent('model.zip'), 'InvertedPendulum-v5').returns).tolist())",
        before=_BALANCER,
    ),
]
# It compiles what the first start did not need, and leaves Python's own compiled files.
_WARM_UP = _TANK + "baselines.tune('pid', env, episodes=1, **tank | {'duration': 60})\nimport baselines.cli.compare"


@dataclass(frozen=True)
class _Version:
    source: Path
    kernels: Path

    def run(self, program: str, folder: Path) -> tuple[float, str]:
        """Return the seconds of CPU time that a program takes, and the last line that it prints."""
        own = {"PYTHONPATH": str(self.source), "NUMBA_CACHE_DIR": str(self.kernels)}
        one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        before = os.times()
        env = os.environ | own | one_thread
        done = subprocess.run([sys.executable, "-c", program], cwd=folder, env=env, capture_output=True, text=True)
        after = os.times()
        if done.returncode:
            raise RuntimeError(f"this program failed in {self.source}:\n{program}\n{done.stderr}")
        seconds = after.children_user + after.children_system - before.children_user - before.children_system
        return seconds, done.stdout.strip().rpartition("\n")[2]

    def measure(self, job: Job) -> tuple[float, list[float]]:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            if job.before:
                self.run(job.before, folder)
            seconds, printed = self.run(job.timed, folder)
            return seconds, json.loads(self.run(job.costs, folder)[1] if job.costs else printed)


def _unpack_release(folder: Path) -> bool:
    try:
        archive = subprocess.run(["git", "archive", RELEASED], cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder)
    return True


def _line(job: Job, ours: _Version, released: _Version) -> Line:
    (seconds, costs), (released_seconds, released_costs) = ours.measure(job), released.measure(job)
    pairs = zip(costs, released_costs, strict=True)
    is_as_good = all(new <= old + job.worse * abs(old) if job.worse else new == old for new, old in pairs)
    ratio = released_seconds / seconds
    verdict = ""
    if job.target:
        share = ratio / job.target
        verdict = f"≥ {job.target:g}×: " + (
            "met" if share >= 1 + _NOISE else "MISSED" if share < 1 - _NOISE else "within the noise"
        )
    if not is_as_good:
        verdict = "MISSED: the result is worse" if job.worse else "MISSED: the result differs"
    return [job.name, f"{seconds:.3g} s", f"release {RELEASED}", f"{released_seconds:.3g} s", f"{ratio:.3g}×", verdict]


def waits() -> Iterator[Line]:
    """Yield a line of the benchmark for the first start and each of the `JOBS`, with seconds of CPU time."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if not _unpack_release(folder / "released"):
            print(f"The waits are skipped: they need git, and commit {RELEASED} in its history.", file=sys.stderr)
            return
        versions = _Version(ROOT, folder / "our kernels"), _Version(folder / "released", folder / "released kernels")
        yield _line(FIRST_START, *versions)
        for version in versions:
            version.run(_WARM_UP, folder)
        for job in JOBS:
            yield _line(job, *versions)
