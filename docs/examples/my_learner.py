"""Enter a learner of your own, the cross-entropy method on a linear policy, in a sweep over the delay."""

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

import baselines

DELAYS = [0.1, 0.3, 0.5, 0.7]
GENERATIONS = 150
CANDIDATES, ELITE, EPISODES = 100, 20, 8


def train(env_id, settings, seed):
    """Return a policy for one task and one training seed."""
    envs = gym.make_vec(env_id, CANDIDATES * EPISODES, **settings | {"max_error": None})
    rng = np.random.default_rng(seed)
    mean, spread = np.zeros(envs.single_observation_space.shape), 0.2
    for generation in range(GENERATIONS):
        candidates = rng.normal(mean, spread, (CANDIDATES, mean.size))
        weights = candidates.repeat(EPISODES, axis=0)
        # All candidates play the same episodes. Seeds from 1,000,000 on are kept for the scores.
        observations, _ = envs.reset(seed=rng.integers(1_000_000, size=EPISODES).tolist() * CANDIDATES)
        costs = 0
        for _ in range(60):  # the first 6 s
            observations, *_, info = envs.step((weights * observations).sum(axis=1, keepdims=True))
            costs += info["cost"]
        elite = candidates[np.log(costs).reshape(CANDIDATES, EPISODES).mean(axis=1).argsort()[:ELITE]]
        mean, spread = elite.mean(axis=0), elite.std(axis=0) + 0.01 * (1 - generation / GENERATIONS)
    return lambda observation: observation @ mean[:, None]


policies = {"my learner": baselines.Learner(train), "mpc": "mpc"}
result = baselines.compare(policies, vary={"system_delay": DELAYS}, seeds=3, out="runs/my_learner", overwrite=True)
print(result)

plt.figure(figsize=(5, 3), layout="constrained")
for label in policies:
    rows = [row for row in result.summary if row["policy"] == label]
    plt.plot(DELAYS, [row["score"] for row in rows], "o-", label=label)
    plt.fill_between(DELAYS, [row["score_low"] for row in rows], [row["score_high"] for row in rows], alpha=0.2)
plt.xlabel("system delay (s)")
plt.ylabel("score (1 is the optimum)")
plt.legend()
plt.savefig("runs/my_learner/my_learner.png", dpi=150)
