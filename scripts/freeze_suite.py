"""Finds what suite v2 keeps with its tasks: each one's opponent, and the best known costs of the swing-up."""

import argparse
import contextlib
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import baselines
from baselines.comparison.leaks import played_of
from baselines.controllers import CONTROLLERS
from baselines.controllers.base import Actions
from baselines.policies.players import prepare
from baselines.scoring.evaluation import evaluation_of
from baselines.suite.frozen import V2
from baselines.suite.record import Record
from baselines.suite.reference import reference_file
from baselines.tasks import seeds
from baselines.tasks.access import practice_task
from baselines.tasks.choosing import with_model
from baselines.tasks.plant_task import PlantTask
from baselines.tasks.rollout import score
from baselines.yardsticks.best_known import best_known_costs, costs_from
from baselines.yardsticks.yardstick import yardstick
from delay_gym import Settings
from delay_gym.plants.pendulum import GRAVITY_OVER_LENGTH
from delay_gym.values import Array

_FACTORS = (10.0, 3.0, 1.7)
# A smaller gain in the score is chance.
_WORTHWHILE = 0.001
# So many of the best controllers are searched further, unless they are this far behind.
_FINALISTS, _HOPELESS = 3, 0.15
Options = dict[str, Any]


@dataclass(frozen=True)
class _Trial:
    """Scores controllers on a task's validation episodes, as the suite does on its own."""

    task: PlantTask
    episodes: range
    least: Array

    def score(self, name: str, options: Options) -> float:
        try:
            player = prepare(name, self.task, options)
            played = player.score(self.episodes)
        except (ValueError, np.linalg.LinAlgError):
            return 0.0
        if evaluation_of(player, played, self.episodes).stable is False:
            return 0.0
        return float(np.where(played.diverged, 0.0, np.minimum(self.least / played.cost, 1.0)).mean())

    def starts(self, name: str) -> Iterator[Options]:
        """Yield a controller's defaults, and the other options that a search may start from."""
        yield {}
        if "first_guess" in CONTROLLERS[name].other_options() and self.task.plant.angles:
            yield {"first_guess": "grid"}
        if CONTROLLERS[name].search.batched and self.task.plant.is_linear:
            with contextlib.suppress(ValueError):
                yield baselines.tune(name, self.task, episodes=8)

    def searched(self, name: str, best: float, options: Options) -> tuple[float, str, Options]:
        """Scale one option at a time while the score rises."""
        defaults: Options = CONTROLLERS[name].default_gains(self.task.settings().nominal_model)
        if "iterations" in CONTROLLERS[name].other_options() and not self.task.plant.is_linear:
            defaults |= {"iterations": 1}
        for factor, key, way in itertools.product(_FACTORS, [key for key in defaults if defaults[key]], (1, -1)):
            is_whole = isinstance(defaults[key], int)
            while not (is_whole and factor > 3) and best < 1 - 2 * _WORTHWHILE:
                value = (defaults | options)[key] * factor**way
                trial = options | {key: round(value) if is_whole else float(f"{value:.3g}")}
                # pid and smith take gains that are left out beside kp as 0.
                trial = defaults | trial if "kp" in trial else trial
                if (reached := self.score(name, trial)) < best + _WORTHWHILE:
                    break
                best, options = reached, trial
        return best, name, options


def opponent(name: str) -> None:
    """Tries every controller on the truth, and the present opponent. The best few are searched further."""
    frozen = V2.tasks[name]
    task = with_model(practice_task(frozen.task, "truth"), name)
    settings = task.settings()
    episodes = range(seeds.VALIDATION, seeds.VALIDATION + (200 if settings.plant.is_linear else 40))
    least = (
        _swing_up_costs(settings, episodes) if name == "swing-up" else yardstick(task, settings.period, episodes).costs
    )
    assert least is not None
    trial = _Trial(task, episodes, least)
    with played_of(range(seeds.TUNING, episodes.stop)) as played:
        found = []
        for controller in CONTROLLERS:
            starts = [*trial.starts(controller), *[dict(frozen.options)] * (controller == frozen.opponent)]
            found.append(max(((trial.score(controller, each), controller, each) for each in starts), key=_score))
            print(name, *found[-1], flush=True)
        found.sort(key=_score, reverse=True)
        finalists = [each for each in found[:_FINALISTS] if each[0] > found[0][0] - _HOPELESS]
        searched = [trial.searched(controller, best, options) for best, controller, options in finalists]
    for each in sorted(searched, key=_score):
        print(name, "searched:", *each, flush=True)
    print(name, "played", played.total(), "episodes", flush=True)


def _score(found: tuple[float, str, Options]) -> float:
    return found[0]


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
    """Replaces the yardstick in the shipped results, and with it every score of the swing-up."""
    costs = _swing_up_costs(V2.tasks["swing-up"].task.settings(), V2.episodes())
    record = Record.read(reference_file(V2))
    row = {
        label: replace(each, reference=replace(each.reference, costs=costs))
        for label, each in record.entries["swing-up"].items()
    }
    replace(record, entries={**record.entries, "swing-up": row}).write(reference_file(V2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/freeze_suite.py", description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["yardstick", *V2.tasks], help="a task prints its opponent last")
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore", UserWarning)
    if "yardstick" in parts:
        swing_up()
    for part in parts:
        if part in V2.tasks:
            opponent(part)
