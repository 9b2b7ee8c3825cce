"""Steps per second through the public API, beside peers measured in the same run."""

import argparse
import cProfile
import importlib.util
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from pages import DOCS, fill, machine

import baselines
from baselines import learning
from baselines.comparison.tables import as_markdown

OURS = "delay_gym:DelayedDoubleIntegrator-v0"
EVERYTHING: dict[str, Any] = {
    "system_delay": (0.1, 0.3),
    "actuator_rate": (3, 7),
    "gain": (0.8, 1.2),
    "jitter": 0.15,
    "loss": 0.1,
    "computation_jitter": 0.02,
    "measurement_delay": 0.03,
    "measurement_noise": 0.01,
    "disturbance": {"bias": (-0.2, 0.2), "std": 0.1},
}
ROUNDS = 7
# Does some work, and returns how many environment steps that was.
Work = Callable[[], int]
Line = list[str]


def stepping(env: Any, steps: int) -> Work:
    """Random actions, drawn beforehand. Resets and infos are part of the time."""
    env.action_space.seed(0)
    actions, count = [env.action_space.sample() for _ in range(16)], getattr(env, "num_envs", None)
    env.reset(seed=0)

    def work() -> int:
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % 16])
            if count is None and (terminated or truncated):
                env.reset()
        return steps * (count or 1)

    return work


def compared(name: str, ours: Work, peer_name: str, peer: Work, target: float | None, rounds: int = ROUNDS) -> Line:
    """The two take turns, so that both meet the same noise. The ratio is the median of the rounds' ratios."""

    def rate(work: Work) -> float:
        began = time.perf_counter()
        return work() / (time.perf_counter() - began)

    pairs = [(rate(ours), rate(peer)) for _ in range(rounds + 1)][1:]
    ratio = statistics.median(first / second for first, second in pairs)
    mine, theirs = (f"{statistics.median(side) / 1e6:.3g}M/s" for side in zip(*pairs, strict=True))
    goal = "" if target is None else f"≥ {target:g}×: {'met' if ratio >= target else 'MISSED'}"
    return [name, mine, peer_name, theirs, f"{ratio:.3g}×", goal]


def bounded(name: str, value: float, unit: str, most: float) -> Line:
    return [name, f"{value:.3g}{unit}", "", "", "", f"≤ {most:g}{unit}: {'met' if value <= most else 'MISSED'}"]


def batch(count: int, steps: int, env: str = OURS, **settings: Any) -> Work:
    return stepping(gym.make_vec(env, count, **settings), steps)


def environments() -> Iterator[Line]:
    yield compared(
        "one environment", stepping(gym.make(OURS), 20_000), "Pendulum-v1", stepping(gym.make("Pendulum-v1"), 6000), 3
    )
    for count, steps, target in ((64, 4000, 5), (4096, 800, 2)):
        yield compared(
            f"{count} environments",
            batch(count, steps),
            "vector CartPole-v1",
            batch(count, steps, "CartPole-v1"),
            target,
        )
    yield compared("4096, everything on", batch(4096, 400, **EVERYTHING), "4096, defaults", batch(4096, 800), 0.3)


def pendulums() -> Iterator[Line]:
    """Their speed, and what limits it."""
    steps, profile = 100, cProfile.Profile()
    work = batch(4096, steps, "DelayedPendulum-v0")
    yield compared("4096 pendulums", work, "4096, defaults", batch(4096, 800), None, rounds=3)
    profile.runcall(work)
    timed = {getattr(entry.code, "co_name", ""): entry for entry in profile.getstats()}
    for name, function in (("the adaptive solver", "integrate"), ("its calls of the NumPy f", "dynamics")):
        share = 100 * timed[function].totaltime / timed["work"].totaltime
        yield [f"limited by {name}", f"{share:.0f}% of the time", "", "", "", ""]
    yield ["calls of f per step", f"{timed['dynamics'].callcount / steps:.0f}", "", "", "", ""]


def growth() -> Iterator[Line]:
    for count in (1000, 10_000, 50_000, 100_000):
        steps = max(100, 3_000_000 // count)
        peer = batch(count, steps, "CartPole-v1")
        yield compared(f"{count:,} environments", batch(count, steps), "vector CartPole-v1", peer, None, rounds=3)
    for mode in ("measured", "predicted"):
        long, short = (batch(4096, 800, observation=mode, system_delay=delay) for delay in (2.0, 0.2))
        yield compared(f"4096, Δs = 2 s, {mode}", long, "Δs = 0.2 s", short, 0.5)
    tracemalloc.start()
    batch(100_000, 2)()
    yield bounded("memory of 100,000", tracemalloc.get_traced_memory()[1] / 2**20, " MB", 1024)
    tracemalloc.stop()
    program = (
        "import time; began = time.perf_counter(); import gymnasium as gym; "
        f"env = gym.make({OURS!r}); env.reset(); env.step(env.action_space.sample()); "
        "print(time.perf_counter() - began)"
    )
    starts = [float(subprocess.check_output([sys.executable, "-c", program])) for _ in range(5)]
    yield bounded("import, make and first step", statistics.median(starts), " s", 1.5)


def with_stable_baselines() -> Iterator[Line]:
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    from baselines.learning.models import one_thread

    env: Any = Monitor(gym.make(OURS, computation_delay={"order": 4, "steps": 3}))

    def batched() -> int:
        return len(baselines.evaluate("predictive", episodes=1000).cost) * 200

    def singly() -> int:
        return int(
            np.sum(evaluate_policy(baselines.make_policy("predictive", env), env, 20, return_episode_rewards=True)[1])
        )

    yield compared("1000 episodes of predictive", batched, "evaluate_policy", singly, 50, rounds=3)

    vector, spent = baselines.make_vec_env(OURS, 32), []
    step = vector.step

    def timed_step(actions: Any) -> Any:
        began = time.perf_counter()
        result = step(actions)
        spent.append(time.perf_counter() - began)
        return result

    vector.step = timed_step  # type: ignore[method-assign]
    model = PPO("MlpPolicy", vector, n_steps=64, batch_size=256, n_epochs=8, seed=0, device="cpu")
    began = time.perf_counter()
    with one_thread():
        model.learn(50_000)
    yield bounded("share of PPO's time in the environment", 100 * sum(spent) / (time.perf_counter() - began), "%", 5)


def gymnax_pendulums() -> Work:
    """One jitted call per step, as a Python training loop would make it."""
    jax, gymnax = importlib.import_module("jax"), importlib.import_module("gymnax")
    env, parameters = gymnax.make("Pendulum-v1")
    keys, actions = jax.random.split(jax.random.PRNGKey(0), 4096), np.zeros((4096, 1), np.float32)
    step = jax.jit(jax.vmap(lambda key, state, action: env.step(key, state, action, parameters)))
    start = jax.vmap(lambda key: env.reset(key, parameters))(keys)[1]

    def work() -> int:
        state = start
        for _ in range(200):
            observation, state, *_ = step(keys, state, actions)
            np.asarray(observation)
        return 200 * 4096

    return work


def envpool_pendulums() -> Work:
    pool, actions = (
        importlib.import_module("envpool").make_gymnasium("Pendulum-v1", num_envs=4096),
        np.zeros((4096, 1), np.float32),
    )
    pool.reset()
    return lambda: sum(len(pool.step(actions)[0]) for _ in range(40))


def measure() -> Iterator[Line]:
    yield from environments()
    for module, peer in (("gymnax", gymnax_pendulums), ("envpool", envpool_pendulums)):
        if importlib.util.find_spec(module):
            yield compared("4096 environments", batch(4096, 800), f"{module} Pendulum-v1", peer(), None)
    if learning.is_available():
        yield from with_stable_baselines()
    yield from growth()
    yield from pendulums()


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/benchmark", description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table into docs/performance.md")
    write, table = parser.parse_args().write, [["work", "ours", "peer", "peer's", "ratio", "target"]]
    for line in measure():
        table.append(line)
        print("{:40}{:>16}   {:22}{:>10}{:>9}   {}".format(*line), flush=True)
    if write:
        fill(DOCS / "performance.md", "benchmark", f"{as_markdown(table)}\n\n{machine()}")
