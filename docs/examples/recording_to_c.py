"""Go from a recording of a heater to a robust PID in C. The recording is made up, so the fit can be checked."""

import shutil
import subprocess
from pathlib import Path

import gymnasium as gym
import numpy as np

import baselines

GAIN, LAG, DEAD_TIME = 0.7, 60.0, 12.5  # °C per % of power, seconds, seconds
folder = Path("runs/recording_to_c")
folder.mkdir(parents=True, exist_ok=True)

# Record: step the power a few times, and read a noisy thermometer each second.
time = np.arange(900.0)
power, temperature = np.full(time.size, 30.0), np.random.default_rng(0).normal(40, 0.2, time.size)
for start, step in [(50, 30), (300, -50), (550, 40), (750, -20)]:
    power += step * (time >= start)
    temperature += step * GAIN * (1 - np.exp(-np.maximum(time - start - DEAD_TIME, 0) / LAG))
table = np.column_stack([time, power, temperature])
np.savetxt(folder / "heater.csv", table, fmt="%.2f", delimiter=",", header="time (s),power,temperature", comments="")

# Identify.
fit = baselines.identify(folder / "heater.csv", input="power", output="temperature", out=folder, overwrite=True)
print("           truth  fitted  95% interval")
values = {"gain": (GAIN, fit.gain), "lag": (LAG, fit.lags[0]), "dead_time": (DEAD_TIME, fit.dead_time)}
for name, (truth, fitted) in values.items():
    low, high = fit.intervals[name]
    print(f"{name:9} {truth:#6.4g} {fitted:#7.4g}  {low:#.4g} to {high:#.4g}")

# Tune, with a margin for every plant that the fit leaves possible.
heater = gym.make("delay_gym:DelayedPlant-v2", **fit.settings)
gains = baselines.tune("pid", heater, max_sensitivity=1.6)
margins = baselines.margins("pid", heater, options=gains)
print("\nPID:", ", ".join(f"{name} = {value:.3g}" for name, value in gains.items()))
print(f"peak sensitivity {margins.peak_sensitivity:.2f}, phase margin {margins.phase_margin:.0f}°")

# Export. replay.c exits with 0 only if the C gives the same commands as Python.
deploy = folder / "deploy"
baselines.export("pid", heater, options=gains, out=deploy, overwrite=True)
if compiler := shutil.which("cc"):
    subprocess.run([compiler, "-O2", "controller.c", "replay.c", "-lm", "-o", "replay"], cwd=deploy, check=True)
    print("replay:", subprocess.check_output([deploy / "replay"], text=True))
else:
    print(f"No C compiler was found. The code is in {deploy}.")
