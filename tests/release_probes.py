"""What a release promises, measured through public names only.

`python tests/release_probes.py FILE`, run on a released commit, records it.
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
THREE_STATES = ([[0, 1, 0], [0, 0, 1], [-1, -3, -2]], [[0], [0], [2]])
WORLDS = {
    "double_integrator": ("DelayedDoubleIntegrator-v0", {}),
    "pendulum": ("DelayedPendulum-v0", {}),
    "quadrotor": ("DelayedQuadrotor-v0", {}),
    "plant": ("DelayedPlant-v0", {"plant": THREE_STATES}),
}
CONDITIONS = {
    "plain": {},
    "link": LINK,
    "predicted": {"observation": "predicted", "reward": "quadratic", "measurement_delay": 0.03},
    "state": LINK | {"observation": "state", "reveal": True, "reference": "chirp"},
    "trace": {"latency_trace": [0.04, None, 0.21, 0.1, 0.02], "reference": "sum_of_sines"},
}
PAPER = ["baseline", "derivative", "observer", "predictive", "truncated"]
LINEAR = ["exact_predictive", "lqr", "lqg"]
CONTROLLERS = {"double_integrator": [*PAPER, "pd", *LINEAR], "pendulum": PAPER, "quadrotor": PAPER, "plant": PAPER}
COMMANDS = ["compare", "sweep", "train", "evaluate", "analyze", "paper", "watch"]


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
    envs = gym.make_vec(env_id, 2, max_episode_steps=17, **settings, **CONDITIONS[condition])
    envs.reset(seed=7)
    actions, rows = np.random.default_rng(0).uniform(-0.3, 0.3, (40, *envs.action_space.shape)), []
    for action in actions.astype(np.float32):
        observation, reward, terminated, truncated, info = envs.step(action)
        exact = np.column_stack([info["state"], info["error"], reward, terminated, truncated])
        rows.append({"exact": exact.ravel().tolist(), "seen": [float(str(value)) for value in observation[1]]})
    return rows[4::5]


def costs(world, controller):
    env_id, settings = WORLDS[world]
    links = [{}, {"jitter": 0.03, "loss": 0.05, "measurement_noise": 0.002, "gain": (0.9, 1.1)}]
    with warnings.catch_warnings(action="ignore"):
        return [baselines.evaluate(controller, env_id, episodes=2, **settings, **link).cost.tolist() for link in links]


if __name__ == "__main__":
    record = {
        "signatures": signatures(),
        "settings": delay_gym.Settings().to_dict(),
        "flags": {command: flags(command) for command in COMMANDS},
        "trajectories": {f"{world} {each}": trajectory(world, each) for world in WORLDS for each in CONDITIONS},
        "costs": {f"{world} {name}": costs(world, name) for world, names in CONTROLLERS.items() for name in names},
    }
    with open(sys.argv[1], "w") as file:
        json.dump(record, file)
