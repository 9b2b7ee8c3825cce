"""Finds what suite v2 keeps with its tasks: each one's opponent, and the best known costs of the swing-up."""

import argparse
import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

import baselines
from baselines.controllers import CONTROLLERS
from baselines.controllers.base import Actions
from baselines.suite.frozen import V2
from baselines.tasks import seeds
from baselines.tasks.rollout import score
from baselines.yardsticks.best_known import best_known_costs, costs_from
from baselines.yardsticks.yardstick import yardstick
from delay_gym import Settings
from delay_gym.plants.pendulum import GRAVITY_OVER_LENGTH
from delay_gym.values import Array

# The others score far lower at their defaults.
_CANDIDATES = {
    "field": ["imm"],
    "handover": ["imm"],
    "one-sensor": ["imm", "adaptive"],
    "slow": ["lqg", "mpc"],
    "column": ["lqg", "mpc", "smith", "pid"],
    "friction": ["mpc"],
    "swing-up": ["mpc"],
}
_FACTORS = (10.0, 3.0, 1.7)
# A smaller gain in the score is chance.
_WORTHWHILE = 0.001


def opponents(tasks: list[str]) -> None:
    """Scales one option at a time while the score on validation episodes rises."""
    for name in tasks:
        task = V2.tasks[name].task
        settings = task.settings()
        episodes = range(seeds.VALIDATION, seeds.VALIDATION + (200 if settings.plant.is_linear else 50))
        least = (
            _swing_up_costs(settings, episodes)
            if name == "swing-up"
            else yardstick(task, settings.period, episodes).costs
        )
        assert least is not None
        options: dict[str, float] = {}
        for controller in _CANDIDATES[name]:
            # mpc goes on from lqg, which it is within its limits.
            starts = [{}, options] if controller == "mpc" else [{}]
            if CONTROLLERS[controller].search.batched:
                starts.append(baselines.tune(controller, task, episodes=16))
            best, options = _tuned(controller, settings, episodes, least, starts)
            print(name, controller, best, options, flush=True)


def _tuned(
    name: str, settings: Settings, episodes: range, least: Array, starts: list[dict[str, float]]
) -> tuple[float, dict[str, float]]:
    def scored(options: dict[str, float]) -> float:
        try:
            played = score(baselines.make_policy(name, settings, **options), settings, episodes)
        except ValueError:
            return 0.0
        return float(np.where(played.diverged, 0.0, np.minimum(least / played.cost, 1.0)).mean())

    defaults = CONTROLLERS[name].default_gains(settings.nominal_model)
    if name == "mpc" and not settings.plant.is_linear:
        defaults |= {"horizon": 20, "iterations": 1}
    options = max(starts, key=scored)
    best = scored(options)
    for factor, key, way in itertools.product(_FACTORS, defaults, (1, -1)):
        is_whole = isinstance(defaults[key], int)
        while not (is_whole and factor > 3):
            value = (defaults | options)[key] * factor**way
            trial = options | {key: round(value) if is_whole else float(f"{value:.3g}")}
            # pid and smith take gains that are left out beside kp as 0.
            trial = defaults | trial if "kp" in trial else trial
            if (reached := scored(trial)) < best + _WORTHWHILE:
                break
            best, options = reached, trial
    return round(best, 3), options


@dataclass
class _Pump:
    """Pushes one way for so many steps, then pumps energy up to the top's, and balances there."""

    way: int
    steps: int
    settings: Settings

    def predict(self, observation: Any, state: Any = None, *_: object) -> tuple[Actions, int]:
        step = state or 0
        angle, speed = observation[:, :2].T
        lead = self.settings.nominal_model.delay + 1 / self.settings.nominal_model.rates.item()
        angle, speed = angle + lead * speed, speed + lead * GRAVITY_OVER_LENGTH * np.sin(angle)
        energy = speed**2 / 2 + GRAVITY_OVER_LENGTH * (np.cos(angle) - 1)
        action = np.where(np.abs(angle) < 0.4, -5 * angle - 1.5 * speed, -energy * speed)
        action = np.full(len(angle), self.way) if step < self.steps else action
        return np.clip(action, -1, 1).astype(np.float32)[:, None], step + 1


def _swing_up_costs(settings: Settings, episodes: range) -> Array:
    """The least of the searches from the target, from `mpc` with three horizons, and from nine ways to swing."""
    pumps = [_Pump(0, 0, settings), *(_Pump(way, steps, settings) for way in (-1, 1) for steps in (4, 10, 18, 28))]
    planners = [baselines.make_policy("mpc", settings, horizon=horizon) for horizon in (20, 40, 80)]
    least = best_known_costs(settings, episodes)
    for policy in (*pumps, *planners):
        played = score(policy, settings, episodes)  # type: ignore[arg-type]
        found = np.minimum(played.cost, costs_from(settings, episodes, played.path))
        print(f"lowered {np.sum(found < 0.999 * least)} of {len(episodes)} episodes", flush=True)
        least = np.minimum(least, found)
    return least


def swing_up() -> None:
    frozen = V2.tasks["swing-up"]
    assert frozen.best_known
    heading = f"The best known cost of each episode from seed {V2.first_seed} on, from scripts/freeze_suite.py."
    np.savetxt(frozen.best_known, _swing_up_costs(frozen.task.settings(), V2.episodes()), "%.8g", header=heading)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/freeze_suite.py", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["yardstick", *_CANDIDATES], help="a task prints its opponents")
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore", UserWarning)
    if "yardstick" in parts:
        swing_up()
    opponents([each for each in parts if each in _CANDIDATES])
