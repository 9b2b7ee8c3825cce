"""What a release promises, measured through public names only.

`python tests/release_probes.py NUMBER FILE`, run with a released commit on the path, records that release.
"""

import contextlib
import inspect
import io
import json
import re
import sys
import warnings

import gymnasium as gym
import numpy as np

import baselines
import delay_gym
from baselines.cli import main

LINK = {
    "system_delay": (0.02, 0.12),
    "actuator_rate": (8, 20),
    "gain": (0.9, 1.1),
    "jitter": {"kind": "lognormal", "median": 0.03, "sigma": 0.8},
    "loss": {"share": 0.2, "length": 3},
    "computation_jitter": 0.05,
    "measurement_delay": 0.07,
    "measurement_noise": 0.01,
    "disturbance": {"bias": (-0.2, 0.2), "std": 0.1},
}
# The default now allows for the disturbance, which alone moves this plant further.
AS_RELEASED = {"max_error": 5}
THREE_STATES = ([[0, 1, 0], [0, 0, 1], [-1, -3, -2]], [[0], [0], [2]])
TANK = {"plant": {"num": [2], "den": [120, 1]}, "system_delay": 30, "sample_period": 1, "computation_delay": 0}
TANK |= {"actuator_rate": "inf", "duration": 300, "command_range": (0, 100)}
TANK |= {"reference": {"kind": "step", "amplitude": 50, "start": 40}}
COLUMN = {"num": [[[12.8], [-18.9]], [[6.6], [-19.4]]], "den": [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]}


def spring(x, eta, t):
    return [x[1], -x[0] - x[0] ** 3 - 0.2 * x[1] + eta[0] + 0.1 * np.exp(-t)]


def wheel(x, eta, t):
    return [x[1], -np.sin(x[0]) - np.tanh(3 * x[1]) + eta[0]]


def wave(t):
    return np.sin(t), np.cos(t), -np.sin(t), -np.cos(t)


WORLDS = {
    "double_integrator": ("DelayedDoubleIntegrator-v0", {}),
    "pendulum": ("DelayedPendulum-v0", {}),
    "quadrotor": ("DelayedQuadrotor-v0", {}),
    "plant": ("DelayedPlant-v0", {"plant": THREE_STATES}),
    "tank": ("DelayedPlant-v1", TANK),
    "lags": ("DelayedPlant-v1", {"plant": {"num": [5, 1], "den": [1, 3, 3, 1]}, "duration": 8}),
    "column": (
        "DelayedPlant-v1",
        {"plant": COLUMN, "sample_period": 0.5, "system_delay": 1.3, "reference": "step"} | AS_RELEASED,
    ),
    "spring": ("DelayedPlant-v1", {"plant": delay_gym.Plant(spring, 2), "duration": 3}),
    "wheel": ("DelayedPlant-v1", {"plant": delay_gym.Plant(wheel, 2, angles=[0], start_error=(3, 0.5))}),
    "saturated": ("DelayedDoubleIntegrator-v0", {"scenario": "saturated", "duration": 5}),
    "brief_pendulum": ("DelayedPendulum-v0", {"duration": 1}),
    "charged": ("DelayedDoubleIntegrator-v0", {"computation_delay": {"operation_time": "100ns"}, "duration": 3}),
}
CONDITIONS = {
    "plain": {},
    "link": LINK,
    "predicted": {"observation": "predicted", "reward": "quadratic", "measurement_delay": 0.03},
    "state": LINK | {"observation": "state", "reveal": True, "reference": "chirp"},
    "trace": {"latency_trace": [0.04, None, 0.21, 0.1, 0.02], "reference": "sum_of_sines"},
    "clocked": {"latency_trace": {"delays": [0.04, None, 0.21], "interval": 0.25}, "command_range": (-1, 3)},
    "callable": {"reference": wave},
}
PAPER = ["baseline", "derivative", "observer", "predictive", "truncated"]
LINEAR = ["exact_predictive", "lqr", "lqg"]
STRONG = ["mpc", "adaptive", "markov", "pid", "smith"]
COMMANDS = ["compare", "sweep", "train", "evaluate", "analyze", "paper", "watch"]
# What each release added: commands, the conditions of each world's trajectories, and each world's controllers.
ADDED = {
    1: (
        COMMANDS,
        {world: list(CONDITIONS)[:5] for world in list(WORLDS)[:4]},
        {"double_integrator": [*PAPER, "pd", *LINEAR], "pendulum": PAPER, "quadrotor": PAPER, "plant": PAPER},
    ),
    2: (
        [*COMMANDS, "suite", "tradeoff"],
        {
            "double_integrator": ["clocked", "callable"],
            "tank": ["plain", "predicted"],
            "lags": ["plain", "link", "predicted", "state"],
            "column": ["plain", "link"],
            "spring": ["plain", "link", "predicted", "callable"],
            "wheel": ["plain", "clocked"],
        },
        {
            "saturated": STRONG,
            "tank": ["pid", "smith", "lqr", "lqg", "mpc"],
            "lags": ["predictive", "lqr", "adaptive"],
            "column": ["pid", "lqg"],
            "spring": ["baseline", "predictive", "lqr"],
            "brief_pendulum": ["lqg", "mpc"],
            "charged": ["lqr", "predictive", "mpc"],
        },
    ),
}


def parameters(function):
    """[name, kind, default] of each."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def signatures():
    modules = {
        delay_gym: delay_gym.__all__,
        delay_gym.wrappers: delay_gym.wrappers.__all__,
        baselines: dir(baselines),
        baselines.theory: baselines.theory.__all__,
    }
    found = {f"{module.__name__}.{name}": getattr(module, name) for module, names in modules.items() for name in names}
    return {
        name: parameters(value) if callable(value) and value is not delay_gym.InputError else []
        for name, value in found.items()
    }


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"^  (--[\w-]+)", text.getvalue(), re.MULTILINE)))


def trajectory(world, condition):
    """Every fifth of 40 steps of two slots, autoresets included."""
    env_id, settings = WORLDS[world]
    envs = gym.make_vec(env_id, 2, max_episode_steps=17, **settings | CONDITIONS[condition])
    envs.reset(seed=7)
    actions, rows = np.random.default_rng(0).uniform(-0.3, 0.3, (40, *envs.action_space.shape)), []
    for action in actions.astype(np.float32):
        observation, reward, terminated, truncated, info = envs.step(action)
        exact = np.column_stack([info["state"], info["error"], reward, terminated, truncated])
        rows.append({"exact": exact.ravel().tolist(), "seen": [float(str(value)) for value in observation[1]]})
    return rows[4::5]


def costs(world, controller, options=None):
    env_id, settings = WORLDS[world]
    links = [{}, {"jitter": 0.03, "loss": 0.05, "measurement_noise": 0.002, "gain": (0.9, 1.1)}]
    with warnings.catch_warnings(action="ignore"):
        return [
            baselines.evaluate(controller, env_id, episodes=2, options=options, **settings, **link).cost.tolist()
            for link in links
        ]


def summary(world):
    """Two controllers' rows of a comparison, which hold the yardstick and the statistics."""
    env_id, settings = WORLDS[world]
    with warnings.catch_warnings(action="ignore"):
        rows = baselines.compare(["baseline", "lqr"], env_id, episodes=3, **settings).summary
    return {row["policy"]: row for row in rows}


def margins(controller):
    task = {"env": "DelayedPlant-v1", **TANK}
    return [baselines.spectral_radius(controller, **task), *baselines.delay_tolerance(controller, **task)]


def mujoco_states():
    link = {"system_delay": 0.055, "jitter": 0.03, "loss": 0.1, "actuator_rate": 40}
    env = delay_gym.wrappers.DelayMujoco(gym.make("Reacher-v5"), observe_actions=True, **link)
    env.reset(seed=3)
    return [env.step(action)[0].tolist() for action in np.random.default_rng(0).uniform(-0.3, 0.3, (12, 2))][-1]


if __name__ == "__main__":
    number = int(sys.argv[1])
    commands, conditions, controllers = ADDED[number]
    record = {
        "signatures": signatures(),
        "settings": delay_gym.Settings().to_dict(),
        "flags": {command: flags(command) for command in commands},
        "trajectories": {f"{w} {each}": trajectory(w, each) for w, names in conditions.items() for each in names},
        "costs": {f"{w} {each}": costs(w, each) for w, names in controllers.items() for each in names},
    }
    if number == 2:
        record["summaries"] = {world: summary(world) for world in ("saturated", "tank", "spring")}
        record["margins"] = {controller: margins(controller) for controller in ("pid", "smith")}
        record["mujoco"] = mujoco_states()
    with open(sys.argv[2], "w") as file:
        json.dump(record, file)
