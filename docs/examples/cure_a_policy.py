"""Delay Gymnasium's pendulum until a swing-up policy fails, and cure the policy by prediction, without changing it."""

import matplotlib.pyplot as plt
import numpy as np

import baselines

DELAYS = [0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4]  # in seconds; a step takes 0.05 s
EPISODES = 30


def swing_up(observation):
    """Pump energy into the pendulum, and balance it near the top. This knows nothing of any delay."""
    cos, sin, speed = observation
    if cos > 0.85:
        torque = -10 * sin - 2 * speed
    else:
        missing_energy = 15 * (1 - cos) - speed**2 / 2
        torque = missing_energy * np.sign(speed)
    return np.clip([torque], -2, 2)


policies = {"plain": swing_up, "cured": baselines.PredictivePolicy(swing_up)}
result = baselines.compare(
    policies, "Pendulum-v1", vary={"system_delay": DELAYS}, episodes=EPISODES, out="runs/cure_a_policy", overwrite=True
)
print(result)

plt.figure(figsize=(5, 3), layout="constrained")
for label in policies:
    rows = [row for row in result.summary if row["policy"] == label]
    plt.plot(DELAYS, [row["return"] for row in rows], "o-", label=label)
    plt.fill_between(DELAYS, [row["return_low"] for row in rows], [row["return_high"] for row in rows], alpha=0.2)
plt.xlabel("system delay (s)")
plt.ylabel("mean return")
plt.legend()
plt.savefig("runs/cure_a_policy/cure_a_policy.png", dpi=150)
