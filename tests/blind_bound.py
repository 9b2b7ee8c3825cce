"""The least that any policy can cost on the double integrator when it must first find out Δs and b.

A genie tells it everything, but only once its first command has arrived. Until then nothing that a policy sees depends
on Δs or b, so its commands must serve all of them. That is a least-squares problem, solved here without the product.
"""

import gymnasium as gym
import numpy as np
from helpers import ENV
from scipy.linalg import toeplitz

PERIOD, COMPUTATION, RATE, STEPS, ROOTS, COMMAND_WEIGHT = 0.1, 0.025, 5.0, 200, np.sqrt([1.0, 0.1]), 1e-3


def effects(delay, gain):
    """Of each command on the weighted errors at each sample."""
    t = np.maximum(PERIOD * np.arange(STEPS + 1) - delay - COMPUTATION, 0)
    speed = t + np.expm1(-RATE * t) / RATE
    steps = t**2 / 2 - speed / RATE, speed
    return np.vstack(
        [gain * root * toeplitz(np.diff(step), np.zeros(STEPS)) for root, step in zip(ROOTS, steps, strict=True)]
    )


def cost_of_blind_commands(delay, gain, drift):
    """(S, s, least) with cost = uᵀ·S·u + 2·sᵀ·u + least, when the later commands are the best ones."""
    G, blind = effects(delay, gain), int((delay + COMPUTATION) / PERIOD) + 1
    H, g = G.T @ G + COMMAND_WEIGHT * np.eye(STEPS), G.T @ drift
    on_blind, on_drift = np.split(np.linalg.solve(H[blind:, blind:], np.c_[H[blind:, :blind], g[blind:]]), [blind], 1)
    least = (drift**2).sum(axis=0) - (g[blind:] * on_drift).sum(axis=0)
    return H[:blind, :blind] - H[:blind, blind:] @ on_blind, g[:blind] - H[:blind, blind:] @ on_drift, least


def blind_costs(seeds, system_delay, gain):
    """Of these episodes, without command limits or noise. Also returns their costs with Δs and b known."""
    env = gym.make_vec(ENV, len(seeds), system_delay=system_delay, gain=gain, reveal=True, max_error=None)
    draws = env.reset(seed=list(seeds))[0][:, env.observation_layout["parameters"]].astype(float)
    errors = np.array([env.step(np.zeros((len(seeds), 1)))[4]["error"] for _ in range(STEPS)])
    drift = (errors * ROOTS).transpose(2, 0, 1).reshape(2 * STEPS, -1)
    most = int((system_delay[1] + COMPUTATION) / PERIOD) + 1
    curvature, slope = np.zeros((most, most)), np.zeros((most, len(seeds)))
    for delay in np.linspace(*system_delay, 49)[1::2]:
        for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
            S, s, _ = cost_of_blind_commands(delay, np.interp(node, (-1, 1), gain), drift)
            curvature[: len(S), : len(S)] += weight * S
            slope[: len(S)] += weight * s
    commands, costs = -np.linalg.solve(curvature, slope), []
    for episode, (delay, _, true_gain) in enumerate(draws):
        S, s, least = cost_of_blind_commands(delay, true_gain, drift[:, [episode]])
        s, u = s[:, 0], commands[: len(S), episode]
        costs.append((u @ S @ u + 2 * s @ u + least[0], least[0] - s @ np.linalg.solve(S, s)))
    return PERIOD * np.array(costs).T
