"""A linear policy for HalfCheetah without delay, trained in about a minute by augmented random search."""

from dataclasses import dataclass
from typing import Any

import gymnasium
import numpy as np

from delay_gym.values import Array

TASK = "HalfCheetah-v5"
_ROUNDS, _DIRECTIONS, _KEPT, _STEPS = 150, 16, 4, 200
_RATE, _NOISE = 0.02, 0.03


@dataclass(frozen=True)
class LinearPolicy:
    weights: Array
    mean: Array
    std: Array

    def __call__(self, observation: Array) -> Array:
        return (self.weights @ ((observation - self.mean) / self.std)).clip(-1, 1)


def trained() -> LinearPolicy:
    """Return the policy. Each round steps along the best of some random directions, and renews the statistics."""
    env: Any = gymnasium.make(TASK).unwrapped
    random = np.random.default_rng(0)
    size = env.observation_space.shape[0]
    weights, mean, std = np.zeros((env.model.nu, size)), np.zeros(size), np.ones(size)
    seen: list[Array] = []
    moments = []

    def play(tried: Array, seed: int) -> float:
        policy = LinearPolicy(tried, mean, std)
        observation, total = env.reset(seed=seed)[0], 0.0
        for _ in range(_STEPS):
            seen.append(observation)
            observation, reward, *_ = env.step(policy(observation))
            total += reward
        return total

    for seed in range(_ROUNDS):
        directions = random.standard_normal((_DIRECTIONS, *weights.shape))
        returns = np.array([[play(weights + sign * _NOISE * each, seed) for sign in (1, -1)] for each in directions])
        best = np.argsort(-returns.max(axis=1))[:_KEPT]
        gains = (returns[best, 0] - returns[best, 1]) / returns[best].std()
        weights = weights + _RATE * np.tensordot(gains, directions[best], 1) / _KEPT
        moments.append([np.mean(seen, axis=0), np.mean(np.square(seen), axis=0)])
        seen.clear()
        mean, square = np.mean(moments, axis=0)
        std = np.sqrt(square - mean**2)
    return LinearPolicy(weights, mean, std)
