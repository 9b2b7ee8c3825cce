"""All that defines a training run, as stored in its run.json. This module imports no learning library."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from baselines import seeds
from baselines.adapters import Adapter, History, Residual
from baselines.controllers import find_controller
from baselines.files import library_versions, read_record, write_record
from baselines.learning import presets
from baselines.task import Task
from baselines.tuning import tune_for
from delay_gym import InputError, LinearPlant, Settings, values

RUN_FILE, SCORE_FILE = "run.json", "score.json"


@dataclass(frozen=True)
class Recipe:
    algorithm: str
    settings: dict[str, Any]
    hyperparameters: dict[str, Any]
    seed: int

    @classmethod
    def of(cls, agent: str, task: Task, seed: Any, overrides: Mapping[str, Any]) -> "Recipe":
        """A residual agent's controller is tuned here, unless its options are given."""
        chosen = presets.hyperparameters(agent, overrides)
        task = Task(task, presets.variant_settings(agent))
        if chosen["residual"] == "auto":
            chosen["residual"] = "lqg" if isinstance(task.plant, LinearPlant) else "predictive"
        if chosen["residual"] is not None and chosen["residual_options"] is None:
            chosen["residual_options"] = tune_for(chosen["residual"], task, {})
        recipe = cls(
            agent.partition("-")[0], task.given, chosen, values.whole("seed", seed, 0, seeds.MOST_TRAINING_SEED)
        )
        recipe.adapter(recipe.settings_in(task))
        return recipe

    @classmethod
    def read(cls, folder: Path) -> "Recipe":
        if not (folder / RUN_FILE).is_file():
            raise InputError(f"{folder} is not a run: it has no {RUN_FILE}")
        record = read_record(folder / RUN_FILE, ["algorithm", "settings", "hyperparameters", "seed"])
        algorithm = values.choice(f"{folder / RUN_FILE}: algorithm", record["algorithm"], presets.PRESETS)
        return cls(
            algorithm, record["settings"], presets.hyperparameters(algorithm, record["hyperparameters"]), record["seed"]
        )

    def write(self, folder: Path) -> None:
        stored = {key: getattr(self, key) for key in ("algorithm", "settings", "hyperparameters", "seed")}
        first_seeds = {"training": seeds.training(self.seed), "validation": seeds.VALIDATION, "score": seeds.REPORTING}
        every_setting = self.settings_in(self.task).to_dict()
        write_record(
            folder / RUN_FILE,
            stored | {"episode_seeds": first_seeds, "all_settings": every_setting, "versions": library_versions()},
        )

    @cached_property
    def task(self) -> Task:
        return Task(settings=self.settings)

    def settings_in(self, task: Task, **changes: Any) -> Settings:
        """An agent pays C_η, and a residual agent what its controller pays."""
        chosen = self.hyperparameters
        return task.settings_for(chosen["residual"], chosen["residual_options"] or {}, **changes)

    def adapter(self, settings: Settings) -> Adapter:
        chosen = self.hyperparameters
        if chosen["residual"] is not None:
            controller = find_controller(chosen["residual"])(settings, chosen["residual_options"])
            return Residual(settings, chosen["history"], controller, chosen["residual_scale"])
        return History(settings, chosen["history"]) if chosen["history"] else Adapter(settings)
