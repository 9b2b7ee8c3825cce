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
