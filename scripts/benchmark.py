"""Steps per second and whole jobs through the public API, beside peers measured in the same run.

- A whole job must give the same returns as the earlier release, a tuned cost within 0.2%, or apg's score within 2%.
- "Everything on" is a drawn delay, rate and gain; jitter, loss and computation jitter; late, noisy readings; and gusts.
- Chunks have 16 entries, and their rows count periods. Their targets are the low ends of what we measure.
- PPO's share is the time in the step of baselines.make_vec_env, with 32 environments and one torch thread.
- Training apg counts steps on whole episodes of `field`. Its peer runs a GRU of the same size on data that is given.
- Memory is the peak that tracemalloc sees.
- Latency logs are read beside NumPy's genfromtxt, which looks for no losses and checks nothing.
- gymnax and EnvPool get rows if they are installed. gymnax runs with a jitted call per step, and inside lax.scan.
"""

import argparse
import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from other_simulators import Work, envpool_pendulums, gymnax_pendulums, gymnax_rollouts
from pages import DOCS, fill, machine
from waits import FIRST_START, JOBS, Line, waits

import baselines
import delay_gym
from baselines import learning
from baselines.reporting.tables import as_markdown
from delay_gym import Plant
from delay_gym.values import Array

OURS = "delay_gym:DelayedDoubleIntegrator-v0"
OWN, VECTOR_PEER = "DelayedPlant-v1", "vector CartPole-v1"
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
LIMITS: dict[str, Any] = {
    "rate_limit": 20,
    "deadband": 0.1,
    "move_weight": 0.01,
    "output_range": (-0.8, 0.8),
    "measurement_resolution": 0.001,
    "reference": {"kind": "table", "time": np.arange(21), "values": np.sin(np.arange(21))},
    "preview_horizon": 1,
}
PAGE = DOCS / "reference" / "performance.md"
ROUNDS = 7
_ASKED_FIRST = ("double integrator, one", "256 environments", *(job.name for job in (FIRST_START, *JOBS)))


def stepping(env: Any, steps: int) -> Work:
    """Random actions, drawn beforehand. Resets and infos are part of the time."""
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(16)]
    count = env.num_envs if isinstance(env, gym.vector.VectorEnv) else None
    env.reset(seed=0)

    def work() -> int:
        for step in range(steps):
            _, _, terminated, truncated, _ = env.step(actions[step % 16])
            if count is None and (terminated or truncated):
                env.reset()
        return steps * (count or 1)

    return work


def times(factor: int, work: Work) -> Work:
    return lambda: factor * work()


def verdict(least: float, most: float, target: float) -> str:
    """Of a figure that should reach `target`, and that the noise leaves between `least` and `most`."""
    return "met" if least >= target else "MISSED" if most < target else "within the noise"


def compared(name: str, ours: Work, peer_name: str, peer: Work, target: float | None = None) -> Line:
    """The two take turns, so that both meet the same noise. The range leaves out the best and the worst round."""

    def rate(work: Work) -> float:
        began = time.perf_counter()
        return work() / (time.perf_counter() - began)

    pairs = [(rate(ours), rate(peer)) for _ in range(ROUNDS + 1)][1:]
    ratios = sorted(first / second for first, second in pairs)
    mine, theirs = (f"{statistics.median(side) / 1e6:.3g}M/s" for side in zip(*pairs, strict=True))
    goal = "" if target is None else f"≥ {target:g}×: {verdict(ratios[1], ratios[-2], target)}"
    ratio = f"{statistics.median(ratios):.3g}× ({ratios[1]:.3g} to {ratios[-2]:.3g})"
    return [name, mine, peer_name, theirs, ratio, goal]


def bounded(name: str, value: float, unit: str, most: float) -> Line:
    """One measurement, whose noise is taken as a tenth."""
    return [name, f"{value:.3g}{unit}", "", "", "", f"≤ {most:g}{unit}: {verdict(-1.1 * value, -0.9 * value, -most)}"]


def batch(count: int, steps: int, env: str = OURS, **settings: Any) -> Work:
    return stepping(gym.make_vec(env, count, **settings), steps)


def single(steps: int, env: str = OURS, **settings: Any) -> Work:
    return stepping(gym.make(env, **settings), steps)


def wave(t: float) -> tuple[float, ...]:
    return np.sin(t), np.cos(t), -np.sin(t), -np.cos(t)


def spring(x: Array, eta: Array, t: float) -> list[float]:
    return [x[1], -x[0] - x[0] ** 3 - 0.2 * x[1] + eta[0]]


def chain(states: int) -> tuple[Array, Array]:
    """Lags in a row, the last one driven."""
    return np.eye(states, k=1) - np.eye(states), np.eye(states)[:, -1:]


def environments() -> Iterator[Line]:
    yield compared("64 environments", batch(64, 4000), VECTOR_PEER, batch(64, 4000, "CartPole-v1"), 5)
    yield compared("256 environments", batch(256, 2000), VECTOR_PEER, batch(256, 2000, "CartPole-v1"))
    for name, target in (("Pendulum", 1.5), ("Quadrotor", None)):
        ours = batch(256, 500, f"Delayed{name}-v0")
        yield compared(f"{name.lower()}, 256", ours, VECTOR_PEER, batch(256, 500, "CartPole-v1"), target)
    yield compared("256, all limits, a table, a preview", batch(256, 2000, **LIMITS), "without", batch(256, 2000), 0.5)
    yield compared("100,000 environments", batch(100_000, 100), VECTOR_PEER, batch(100_000, 100, "CartPole-v1"))
    yield compared("4096, everything on", batch(4096, 400, **EVERYTHING), "4096, defaults", batch(4096, 800))


def plants() -> Iterator[Line]:
    linear = {"env": OWN, "plant": ([[0, 1, 0], [0, 0, 1], [-1, -3, -2]], [[0], [0], [2]])}
    cases: dict[str, tuple[dict[str, Any], float, float]] = {
        "double integrator": ({}, 4, 3),
        "callable reference": ({"reference": wave}, 2, 1),
        "linear, 3 states": (linear, 2, 1),
        "the same with jitter": (linear | {"jitter": 0.15}, 2, 0.2),
        "pendulum": ({"env": "DelayedPendulum-v0"}, 1, 0.15),
        "a user's spring": ({"env": OWN, "plant": Plant(spring, 2)}, 1, 0.15),
        "quadrotor": ({"env": "DelayedQuadrotor-v0"}, 0.7, 0.07),
    }
    one, many = single(4000, "Pendulum-v1"), batch(4096, 300, "CartPole-v1")
    for name, (settings, alone, together) in cases.items():
        yield compared(f"{name}, one", single(10_000, **settings), "Pendulum-v1", one, alone)
        yield compared(f"{name}, 4096", batch(4096, round(200 * together), **settings), VECTOR_PEER, many, together)


def rigs() -> Iterator[Line]:
    """Each beside the same plant and link with the whole state, one delay and a right model."""
    quadrotor = {"env": "DelayedQuadrotor-v0"}
    pair = {"env": OWN, "plant": (np.diag([-1.0, -0.5]), [[1, 0.3], [0.4, 1]])}
    column = {"num": [[[12.8], [-18.9]], [[6.6], [-19.4]]], "den": [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]}
    outputs = {"sensor": "outputs"}
    per_input = {"system_delay": {"per_input": [0.13, 0.26]}}
    cases: dict[str, tuple[int, dict[str, Any], dict[str, Any]]] = {
        "outputs only": (600, {}, outputs),
        "a delay per input": (300, pair, per_input),
        "the same with jitter": (60, pair | {"jitter": 0.15}, per_input),
        "a delay per output": (300, pair, outputs | {"measurement_delay": {"per_output": [0.03, 0.16]}}),
        "a dead time per pair": (
            300,
            {"env": OWN, "plant": column, "sample_period": 0.4},
            outputs | {"plant": column | {"dead_time": [[1, 3], [7, 3]]}},
        ),
        "drawn parameters": (20, quadrotor, {"parameters": {"mass": (0.8, 1.2)}}),
        "a wrong model": (20, quadrotor, outputs | {"nominal": {"parameters": {"mass": 1.2}}}),
    }
    for name, (steps, plain, changes) in cases.items():
        ours, peer = batch(4096, steps, **plain | changes), batch(4096, steps, **plain)
        yield compared(f"4096, {name}", ours, "without", peer, 0.5)


def chunks() -> Iterator[Line]:
    """Periods per second with chunks of 16, beside the same link without."""
    links = {"fixed link": (300, {}), "wireless": (60, {"scenario": "wireless"})}
    targets = {("fixed link", 1): 0.35, ("fixed link", 4): 0.3, ("wireless", 1): 0.3, ("wireless", 4): 0.5}
    for (name, every), target in targets.items():
        periods, link = links[name]
        chunked = batch(4096, periods // every, chunk={"length": 16, "every": every}, **link)
        plain = batch(4096, periods, **link)
        yield compared(f"4096, {name}, a chunk every {every}", times(every, chunked), "without", plain, target)


def sizes() -> Iterator[Line]:
    """Ten times the states have at least ten times the arithmetic."""

    def lags(x: Array, eta: Array, t: float) -> list[float]:
        return [np.tanh(after) - own for own, after in zip(x, [*x[1:], eta[0]], strict=True)]

    kinds: dict[str, Callable[[int], object]] = {
        "linear": chain,
        "nonlinear": lambda n: Plant(lags, n, target=lambda r: [r[0]] * n),
    }
    for name, plant in kinds.items():
        large, small = (batch(4096, 600 // n, OWN, plant=plant(n), reference="constant") for n in (30, 3))
        yield compared(f"4096 {name}, 30 states", large, "3 states", small, 0.1 if name == "nonlinear" else 0.01)


def compiling() -> Iterator[Line]:
    """In a new process that begins with an empty cache."""
    program = """
import time
marks = [time.perf_counter()]
import gymnasium as gym, numpy as np, delay_gym
for f in None, lambda x, u, t: [x[1], u[0] - np.sin(x[0])], lambda x, u, t: [x[1], u[0] - x[0] - x[0] ** 3]:
    env = gym.make("DelayedPlant-v1", plant=delay_gym.Plant(f, 2)) if f else gym.make("DelayedDoubleIntegrator-v0")
    env.reset(), env.step(env.action_space.sample())
    marks.append(time.perf_counter())
print(*np.diff(marks))
"""
    with tempfile.TemporaryDirectory() as cache:
        command, variables = [sys.executable, "-c", program], os.environ | {"NUMBA_CACHE_DIR": cache}
        cold = subprocess.check_output(command, env=variables).split()
    yield bounded("the first nonlinear plant ever", float(cold[1]), " s", 5)
    yield bounded("another plant", float(cold[2]), " s", 5)


def latency_logs() -> Iterator[Line]:
    """Rows per second, beside NumPy's reader, which looks for no losses and checks nothing."""
    rows = 1_000_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        table = np.c_[np.arange(rows), np.random.default_rng(0).lognormal(3, 0.5, rows)]
        np.savetxt(path, table, "%d,%.3f", header="seq,rtt_ms", comments="")

        def ours() -> int:
            return delay_gym.describe_latency_log(path).probes

        def peer() -> int:
            return len(np.genfromtxt(path, delimiter=",", skip_header=1, max_rows=200_000))

        yield compared(f"a log of {rows:,} rows", ours, "np.genfromtxt", peer)
        tracemalloc.start()
        ours()
        yield bounded("its memory", tracemalloc.get_traced_memory()[1] / 2**20, " MB", 107)
        tracemalloc.stop()


def mujoco() -> Iterator[Line]:
    if importlib.util.find_spec("mujoco"):
        for name, link in (("Δs = 0.123 s", {}), ("jitter and lag", {"jitter": 0.05, "actuator_rate": 30})):
            delayed = delay_gym.wrappers.DelayMujoco(gym.make("HalfCheetah-v5"), system_delay=0.123, **link)  # type: ignore[arg-type]
            bare = single(2000, "HalfCheetah-v5")
            yield compared(
                f"DelayMujoco, {name}", stepping(delayed, 2000), "HalfCheetah-v5", bare, 0.5 if link else 0.8
            )


def wrappers() -> Iterator[Line]:
    delays: dict[str, Any] = {"2 steps": 2, "1 to 5 steps": {"low": 1, "high": 5}}
    for name, delay in delays.items():
        delayed = delay_gym.wrappers.vector.DelayAction(gym.make_vec("CartPole-v1", 4096), delay)
        bare = batch(4096, 1024, "CartPole-v1")
        yield compared(f"vector.DelayAction, 4096, {name}", stepping(delayed, 1024), VECTOR_PEER, bare)


def growth() -> Iterator[Line]:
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


def agents() -> Iterator[Line]:
    if not learning.is_available():
        return
    from stable_baselines3 import PPO
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    from baselines.learning.networks import one_thread

    env: Any = Monitor(gym.make(OURS, computation_delay={"order": 4, "steps": 3}))

    def batched() -> int:
        return len(baselines.evaluate("predictive", episodes=1000).cost) * 200

    def singly() -> int:
        return int(
            np.sum(evaluate_policy(baselines.make_policy("predictive", env), env, 20, return_episode_rewards=True)[1])  # type: ignore[arg-type]
        )

    yield compared("1000 episodes of predictive", batched, "evaluate_policy", singly, 50)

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

    yield analytic_gradients()


def analytic_gradients() -> Line:
    """Training steps on whole episodes of `field`, beside a bare GRU of that size, forwards and backwards."""
    import torch
    from stable_baselines3.common.logger import Logger

    from baselines.learning.agent import new_trainee
    from baselines.learning.networks import one_thread
    from baselines.learning.recipe import Recipe
    from baselines.tasks.plant_task import PlantTask

    trainee = new_trainee(Recipe.of("apg", PlantTask(settings={"scenario": "field"}), 0, {}), for_training=True)
    trainee.timesteps = trainee.chosen.timesteps // 2
    memory = torch.nn.GRU(40, 64)
    rows = torch.zeros(200, trainee.chosen.n_envs, 40).normal_()

    def ours() -> int:
        before = trainee.timesteps
        trainee.train(0, 1, lambda _: None, Logger(None, []))
        return trainee.timesteps - before

    def bare() -> int:
        memory(rows)[0].sum().backward()
        return rows.shape[0] * rows.shape[1]

    with one_thread():
        return compared("training apg", ours, "a bare torch GRU", bare)


def peers() -> Iterator[Line]:
    if importlib.util.find_spec("gymnax"):
        yield compared("4096 environments", batch(4096, 800), "gymnax, step by step", gymnax_pendulums())
        for count, ours in ((1, single(20_000)), (4096, batch(4096, 800))):
            yield compared(f"{count} against a whole rollout", ours, "gymnax in lax.scan", gymnax_rollouts(count))
    if importlib.util.find_spec("envpool"):
        yield compared("4096 environments", batch(4096, 800), "envpool Pendulum-v1", envpool_pendulums())


if __name__ == "__main__":
    simulation = plants, environments, growth, rigs, chunks, sizes, compiling
    parts = {part.__name__: part for part in (waits, *simulation, latency_logs, mujoco, wrappers, agents, peers)}
    parser = argparse.ArgumentParser(
        "scripts/benchmark", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} (all)")
    parser.add_argument("--write", action="store_true", help="put the table of all parts into the manual")
    given, table = parser.parse_args(), [["work", "ours", "peer", "peer's", "ratio", "target"]]
    if set(given.parts) - set(parts) or (given.parts and given.write):
        parser.error(f"name any of {', '.join(parts)}, or none with --write")
    for line in (line for name in given.parts or parts for line in parts[name]()):
        table.append(line)
        print("{:40}{:>16}   {:22}{:>10}{:>24}   {}".format(*line), flush=True)
    if given.write:
        header, *lines = table
        first = [line for name in _ASKED_FIRST for line in lines if line[0] == name]
        fill(PAGE, "headline", f"{as_markdown([header, *first])}\n\n{machine()}")
        fill(PAGE, "benchmark", as_markdown([header, *(line for line in lines if line not in first)]))
