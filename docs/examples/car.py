"""Make a car follow a recorded speed profile within its limits, and export the MPC that does it as C."""

from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt

import baselines

folder = Path("runs/car")
folder.mkdir(parents=True, exist_ok=True)
(folder / "profile.csv").write_text("time (s),speed\n0,10\n5,10\n15,20\n25,20\n32,8\n45,8\n52,15\n60,15\n")

car = gym.make(
    "delay_gym:DelayedPlant-v2",
    plant={"num": [1], "den": [1, 0]},  # from acceleration to speed
    actuator_rate=2.5,  # the drive lags by 0.4 s
    system_delay=0.3,
    computation_delay=0,
    command_range=(-4, 2),  # m/s²
    rate_limit=1,  # m/s² per second
    move_weight=0.1,
    output_range=(None, 19.5),  # the speed limit, in m/s
    reference={"kind": "table", "path": "runs/car/profile.csv", "values": "speed"},
    preview=True,
    preview_horizon=5,  # seconds of the profile that a policy may see ahead
)

print("policy      cost   most over the limit")
plt.figure(figsize=(5, 3.2), layout="constrained")
for name in ["pid", "lqg", "mpc"]:
    run = baselines.evaluate(name, car, episodes=1, record=True)  # nothing here is random
    print(f"{name:6} {run.cost[0]:9.1f} {run.violation[0]:17.2f} m/s")
    time, speed = run.trajectories["time"][0], run.trajectories["state"][0, :, 0]
    plt.plot(time, speed, label=name)
plt.plot(time, speed - run.trajectories["error"][0, :, 0], "k--", linewidth=1, label="profile")
plt.axhline(19.5, color="grey", linestyle=":", label="limit")
plt.xlabel("time (s)")
plt.ylabel("speed (m/s)")
plt.figlegend(loc="outside upper center", ncols=5, columnspacing=1, handlelength=1.5)
plt.savefig(folder / "car.png", dpi=150)

baselines.export("mpc", car, out=folder / "deploy", overwrite=True)
