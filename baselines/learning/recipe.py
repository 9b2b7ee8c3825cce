"""All that defines a training run, as stored in its run.json."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from baselines.controllers import find_controller
from baselines.controllers.lqg import LQG
from baselines.controllers.predictive import Predictive
from baselines.learning import learners, presets
from baselines.learning.learners.base import Hyperparameters, Learner
from baselines.scoring import seeds
from baselines.scoring.adapters import Adapter, Changes, History, Residual
from baselines.scoring.task import Given, Task, TooSlowError
from baselines.scoring.tuning import tune_for
from baselines.storage.files import library_versions, read_record, write_record
from delay_gym import InputError, Settings, values
from delay_gym.settings import scales

RUN_FILE, SCORE_FILE = "run.json", "score.json"
_SHORTEST_EPISODE, _SHORTEST_HORIZON = 50, 20


@dataclass(frozen=True)
class Recipe:
    algorithm: str
    settings: Given
    hyperparameters: Hyperparameters
    seed: int

    @classmethod
    def of(
        cls,
        agent: str,
        task: Task,
        seed: object,
        overrides: Mapping[str, object],
        generation: int = presets.GENERATION,
        tuned: bool = True,
    ) -> "Recipe":
        """Unless `tuned` is false, the controller that an agent corrects or imitates is tuned here."""
        chosen, task = (
            dict(presets.hyperparameters(agent, overrides, generation)),
            Task(task, presets.variant_settings(agent)),
        )
        settings = task.settings()
        # An episode, and the discount's horizon, must outlast the delay.
        if chosen["episode_steps"] is None:
            chosen["episode_steps"] = (
                max(_SHORTEST_EPISODE, 5 * settings.nominal_model.commands_shown)
                if cls.is_stationary(settings)
                else settings.steps
            )
        if chosen.get("gamma", 0) is None:
            chosen["gamma"] = 1 - 1 / max(_SHORTEST_HORIZON, 2 * settings.nominal_model.commands_shown)
        if chosen.get("residual") == "auto":
            chosen["residual"] = LQG.name if task.plant.is_linear else Predictive.name
        if tuned and chosen.get("residual") is not None and chosen["residual_options"] is None:
            chosen["residual_options"] = tune_for(chosen["residual"], task, {})
        recipe = cls(
            agent.partition("-")[0], task.given, chosen, values.whole("seed", seed, 0, seeds.MOST_TRAINING_SEED)
        )
        if not tuned:
            return recipe
        recipe.adapter(recipe.settings_in(task))
        return dataclasses.replace(recipe, hyperparameters=recipe.learner.complete(chosen, task))

    @classmethod
    def read(cls, folder: Path) -> "Recipe":
        if not (folder / RUN_FILE).is_file():
            raise InputError(f"{folder} is not a run: it has no {RUN_FILE}")
        record = read_record(folder / RUN_FILE, ["algorithm", "settings", "hyperparameters", "seed"])
        algorithm = values.choice(f"{folder / RUN_FILE}: algorithm", record["algorithm"], learners.NAMES)
        # What an older run lacks has the first presets' value, which turns it off.
        return cls(
            algorithm,
            record["settings"],
            presets.hyperparameters(algorithm, record["hyperparameters"], 1),
            record["seed"],
        )

    def write(self, folder: Path) -> None:
        stored = {key: getattr(self, key) for key in ("algorithm", "settings", "hyperparameters", "seed")}
        first_seeds = {"training": seeds.training(self.seed), "validation": seeds.VALIDATION, "score": seeds.REPORTING}
        more = {
            "episode_seeds": first_seeds,
            "all_settings": self.settings_in(self.task).compact(),
            "privileged": self.privileged,
        }
        write_record(folder / RUN_FILE, stored | more | {"versions": library_versions()})

    @staticmethod
    def is_stationary(settings: Settings) -> bool:
        """Whether the start of an episode shows all that the rest can."""
        return getattr(settings.reference, "kind", None) in ("sine", "sum_of_sines", "figure_eight", "constant")

    @cached_property
    def task(self) -> Task:
        return Task(settings=self.settings)

    @property
    def learner(self) -> Learner:
        return learners.find_learner(self.algorithm)

    @property
    def privileged(self) -> bool:
        return self.learner.privileged

    def stage_seed(self, stage: int) -> int:
        return int(np.random.SeedSequence([self.seed, stage]).generate_state(1)[0])

    def cost_factor(self, settings: Settings) -> float:
        """By which the training reward sees the cost."""
        if not self.hyperparameters["normalize_cost"]:
            return self.hyperparameters["cost_scale"]
        nominal = settings.nominal_model
        spread = scales.start_directions(nominal) * scales.start_spread(
            nominal.plant, nominal.spectrum, nominal.by_outputs
        )
        # The cost of starting at the edge, or of missing half the reference. On the double integrator it is 0.275.
        usual = max(
            float(((nominal.error_root @ spread) ** 2).sum()),
            max(nominal.error_weights) * (nominal.spectrum.amplitude / 2) ** 2,
        )
        return self.hyperparameters["cost_scale"] * 0.275 / (usual or 0.275)

    def operations(self, settings: Settings) -> int:
        adapter = self.adapter(settings)
        return adapter.operations + self.learner.operations(self.hyperparameters, adapter.size, settings.plant.inputs)

    def settings_in(self, task: Task, **changes: object) -> Settings:
        """An agent pays C_η and its operations, and a residual agent its controller's scheme too."""
        chosen, controller = self.hyperparameters, self.hyperparameters.get("residual")
        scheme = (chosen["residual_options"] or {}) if controller and find_controller(controller).has_scheme else None
        try:
            return task.charged(self.operations, scheme, **changes)
        except TooSlowError as error:
            raise TooSlowError(f"{error}. {self._what_fits(task, scheme, changes)}", error.most_operations) from None

    def _what_fits(self, task: Task, scheme: Mapping[str, object] | None, changes: Mapping[str, object]) -> str:
        low, high, fitting = 0, max(self.hyperparameters["net_arch"], default=0) + 1, "No width of this network fits"
        while high - low > 1:
            width = (low + high) // 2
            sizes = {"net_arch": [width] * len(self.hyperparameters["net_arch"])} | {
                key: width for key in self.hyperparameters if key == "memory_size"
            }
            try:
                task.charged(
                    dataclasses.replace(self, hyperparameters={**self.hyperparameters, **sizes}).operations,
                    scheme,
                    **changes,
                )
                low, fitting = width, f"{', '.join(f'{key}={value}' for key, value in sizes.items())} would fit"
            except TooSlowError:
                high = width
        return fitting

    def adapter(self, settings: Settings) -> Adapter:
        chosen = self.hyperparameters
        if chosen.get("residual") is not None:
            controller = find_controller(chosen["residual"])(settings, chosen["residual_options"] or {})
            return Residual(settings, chosen["history"], controller, chosen["residual_scale"])
        if chosen["changes"]:
            return Changes(settings, chosen["changes"])
        return History(settings, chosen["history"]) if chosen["history"] else Adapter(settings)
