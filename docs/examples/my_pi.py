"""Tune a PI controller of your own for a tank with dead time, and rank it against the built-in PID, tuned alike."""

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

import baselines

tank = gym.make(
    "delay_gym:DelayedPlant-v2",
    plant={"num": [2], "den": [120, 1]},  # 2 / (120 s + 1)
    system_delay=30,
    sample_period=5,
    computation_delay=0,
    actuator_rate=float("inf"),  # the valve has no lag
    command_range=(0, 100),
    duration=900,
    reference={"kind": "step", "initial": 40, "final": 60, "start": 50},
    disturbance={"kind": "step", "size": (-8, -2), "start": 500},  # each episode draws its load
)


def make_pi(env, kp, ki):
    """Return kp + ki/s, which turns the error into the command."""
    return signal.TransferFunction([kp, ki], [1, 0])


my_pi = baselines.Tunable(make_pi, kp=(0.01, 10), ki=(1e-4, 1))  # the ranges to search
policies = {"my PI": my_pi, "PID": "tuned-pid"}
robust = {label: {"max_sensitivity": 2} for label in policies}  # tuning for cost alone gives a fragile loop
result = baselines.compare(policies, tank, options=robust, out="runs/my_pi", overwrite=True)
print(result)

gains = {row["policy"]: row["options"] for row in result.summary}
plt.figure(figsize=(5, 3), layout="constrained")
for label, policy in {"my PI": my_pi, "PID": "pid"}.items():
    episode = baselines.evaluate(policy, tank, options=gains[label], episodes=1, record=True).trajectories
    time = episode["time"][0]
    set_point = np.where(time < 50, 40, 60)
    plt.plot(time, set_point + episode["error"][0, :, 0], label=label)
plt.plot(time, set_point, "k--", linewidth=1, label="set-point")
plt.xlabel("time (s)")
plt.ylabel("level (cm)")
plt.legend()
plt.savefig("runs/my_pi/my_pi.png", dpi=150)
