import csv
from pathlib import Path

import gymnasium as gym
import numpy as np

DATA = Path(__file__).parent / "data"
ENV = "delay_gym:DelayedDoubleIntegrator-v0"
BUILT_IN = [ENV, "delay_gym:DelayedPendulum-v0", "delay_gym:DelayedQuadrotor-v0"]
MODES = ["measured", "augmented", "predicted", "state"]
EVERYTHING = {
    "system_delay": (0.1, 0.3),
    "actuator_rate": (3, 7),
    "gain": (0.8, 1.2),
    "jitter": 0.35,
    "loss": {"share": 0.2, "length": 3},
    "computation_jitter": 0.09,
    "measurement_delay": 0.13,
    "measurement_noise": 0.01,
    "disturbance": {"bias": (-0.2, 0.2), "std": 0.1},
}


def make(**settings):
    return gym.make(ENV, **settings)


def sine(omega=1.0):
    return {"amplitude": 1, "omega": omega, "phase": 0}


def table(name):
    with (DATA / name).open() as file:
        return list(csv.DictReader(file))


def random_actions(count, inputs=1, seed=0, size=0.3):
    return np.random.default_rng(seed).uniform(-size, size, (count, inputs)).astype(np.float32)


def replay(env, actions, seed=0, state=None):
    """The observations and infos from the reset on."""
    steps = [env.reset(seed=seed, options=None if state is None else {"state": state})]
    for action in actions:
        observation, _, _, _, info = env.step(action)
        steps.append((observation, info))
    return np.array([observation for observation, _ in steps]), [info for _, info in steps]


def states(env, actions, **start):
    return np.array([info["state"] for info in replay(env, actions, **start)[1]])


def closed_loop(env, policy, seed=0, state=None):
    """The infos of one episode, played step by step."""
    observation, info = env.reset(seed=seed, options=None if state is None else {"state": state})
    infos, memory, over = [info], None, False
    while not over:
        action, memory = policy.predict(observation, memory)
        observation, reward, terminated, truncated, info = env.step(action)
        infos.append(info | {"reward": reward, "action": action, "terminated": terminated})
        over = terminated or truncated
    return infos


OWN = "delay_gym:DelayedPlant-v1"
_STEP = {"kind": "step", "amplitude": 1, "start": 0}


def timing(period, delay, duration, **more):
    """A step task at a plant's own pace."""
    link = {"sample_period": period, "system_delay": delay, "computation_delay": 0, "actuator_rate": "inf"}
    return {**link, "duration": duration, "reference": _STEP, **more}


def fraction(num, den):
    return {"num": num, "den": den}


TEXTBOOK = {
    "dead time": (fraction([2], [120, 1]), timing(1, 30, 600)),
    "three lags": (fraction([1], [1, 3, 3, 1]), timing(0.2, 2.5, 40)),
    "integrating": (fraction([0.05], [10, 1, 0]), timing(1, 7.3, 300)),
    "unstable": (fraction([1], [2, -1]), timing(0.05, 0.22, 12)),
    "inverted": (fraction([4], [1, 0, -4]), timing(0.02, 0.07, 5, max_command=20)),
    "non-minimum phase": (fraction([-2, 1], [6, 5, 1]), timing(0.2, 0.5, 40)),
    "slow zero": (fraction([5, 1], [1, 3, 2]), timing(0.1, 0.25, 30)),
    "resonant": (fraction([100], [1, 0.4, 100]), timing(0.02, 0.13, 5)),
    "motor": (fraction([0.01], [0.005, 0.06, 0.1001]), timing(0.05, 0.1, 8, max_command=30)),
    "converter": (fraction([4.8e8], [1, 2e3, 4e7]), timing(2e-5, 5e-5, 4e-3)),
    "reverse acting": (fraction([-300], [900, 1]), timing(10, 95, 3000)),
    "distillation": (
        fraction([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]),
        timing(0.5, 3, 100),
    ),
    "two inputs, one output": (
        {"A": [[-1, 1], [0, -3]], "B": [[1, 0], [0, 2]], "C": [[1, 0]]},
        timing(0.1, 0.33, 15),
    ),
}


V2 = "delay_gym:DelayedPlant-v2"
# Wood and Berry's distillation column, in minutes.
COLUMN_GAINS = [[12.8, -18.9], [6.6, -19.4]]
COLUMN_LAGS = [[16.7, 21], [10.9, 14.4]]
COLUMN_DEAD_TIMES = [[1, 3], [7, 3]]
COLUMN = {
    "num": [[[gain] for gain in row] for row in COLUMN_GAINS],
    "den": [[[lag, 1] for lag in row] for row in COLUMN_LAGS],
    "dead_time": COLUMN_DEAD_TIMES,
}


def column_settings(**changes):
    step = {"kind": "step", "initial": 0, "final": {"per_output": [1, 0]}, "start": 2}
    timing = {"sample_period": 0.4, "system_delay": 0, "computation_delay": 0, "actuator_rate": "inf", "duration": 60}
    return {"plant": COLUMN, "reference": step, "max_command": 1, **timing, **changes}
