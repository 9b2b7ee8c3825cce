"""Training in our own environments, which have a model, and in which an agent pays for its computation."""

import bisect
import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from baselines.controllers.base import Actions
from baselines.learning import teachers
from baselines.learning.ground import Played, TrainingGround
from baselines.learning.hindsight import arrival_size, play_with_hindsight
from baselines.learning.hyperparameters import Hyperparameters, is_stationary
from baselines.policies.adapters import Adapter, Features, Network
from baselines.policies.fitting import changes_between, describe_layout, describe_observation
from baselines.policies.players import prepare
from baselines.scoring.evaluation import evaluate
from baselines.scoring.idle import warn_if_worse_than_idle
from baselines.scoring.tuning import tune_for
from baselines.tasks import seeds
from baselines.tasks.plant_task import PlantTask, TooSlowError
from baselines.tasks.rollout import score
from baselines.tasks.task import Task
from baselines.yardsticks.yardstick import BEST_KNOWN, yardstick
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import observation_layout, spaces
from delay_gym.values import Array

_PROBE_EPISODES = 128


def operations(chosen: Hyperparameters, settings: Settings) -> int:
    """Return the multiply-adds of an agent's decision."""
    network = chosen.operations(chosen.network_inputs(settings), math.prod(settings.action_shape))
    return chosen.adapter(settings).operations + network


def charged(chosen: Hyperparameters, task: PlantTask, **changes: object) -> Settings:
    """Return the settings under which an agent plays the task.

    An agent pays C_η and its operations, and a residual agent its controller's scheme too.
    """

    def paid_by(agent: Hyperparameters) -> Settings:
        return task.charged(functools.partial(operations, agent), chosen.scheme(), **changes)

    def too_slow(width: int) -> bool:
        try:
            paid_by(chosen.with_options(chosen.at_width(width)))
        except TooSlowError:
            return True
        return False

    try:
        return paid_by(chosen)
    except TooSlowError as error:
        widest = bisect.bisect_left(range(1, chosen.width + 1), True, key=too_slow)
        sizes = ", ".join(f"{name}={value}" for name, value in chosen.at_width(widest).items())
        advice = f"{sizes} would fit" if widest else "No width of this network fits"
        raise TooSlowError(f"{error}. {advice}", error.most_operations) from None


class PlantGround(TrainingGround[PlantTask]):
    @classmethod
    def fitted(cls, task: PlantTask, chosen: Any, observation: str | None, keeps_changes: bool, tuned: bool) -> Self:
        if (teacher := getattr(chosen, "teacher", None)) is not None:
            raise values.refuse("teacher", teacher, f"left out in {task.env_id}, whose model gives the teacher")
        task = PlantTask(task, {"observation": observation} if observation else {})
        chosen = chosen.for_task(task, tuned)
        if not keeps_changes:
            chosen = chosen.for_sensors(task.settings())
        if tuned:
            # An agent that does not fit is refused before its teacher is tuned.
            cls(task, chosen).adapter()
            chosen = chosen.with_teacher(task)
        return cls(task, chosen)

    @functools.cached_property
    def settings(self) -> Settings:
        return charged(self.chosen, self.task)

    @property
    def record(self) -> dict[str, object]:
        return {"all_settings": self.settings.compact()}

    @property
    def spaces(self) -> tuple[Any, Any]:
        return spaces(self.settings)

    @property
    def truth_size(self) -> int:
        return arrival_size(self.settings)

    def adapter(self) -> Adapter:
        return self.chosen.adapter(self.settings)

    def in_task(self, task: Task) -> tuple[Settings, list[str]]:
        if not isinstance(task, PlantTask):
            raise InputError(f"the agent was trained in {self.task.env_id}, and cannot play {task.env_id}")
        # It keeps its observation unless the task names one.
        own = {"observation": self.settings.observation, "reveal": self.settings.reveal}
        settings = charged(self.chosen, task, **{key: value for key, value in own.items() if key not in task.given})
        changes = changes_between(self.settings, settings)
        if settings.action_shape != self.settings.action_shape:
            raise InputError(f"the agent's actions no longer fit after {'; '.join(changes)}: train it with this chunk")
        if observation_layout(settings) != observation_layout(self.settings):
            raise InputError(
                f"the agent's observation no longer fits after {'; '.join(changes)}. In training, "
                f"{describe_layout(self.settings)}. Now {describe_observation(settings)}. "
                "Or train with observation='predicted' or 'measured' for a size that the delay does not change"
            )
        return settings, changes

    def vec_env(self) -> Any:
        from baselines.learning.vec_env import CentredReward, NativeVecEnv, adapted

        chosen, settings = self.chosen, self.settings
        scale = chosen.cost_factor(settings)
        given = settings.given() | {
            "error_weights": np.multiply(scale, settings.error_weights),
            "command_weight": scale * settings.command_weight,
        }
        native = NativeVecEnv(chosen.n_envs, lean=True, max_episode_steps=chosen.episode_steps, **given)
        venv = adapted(native, self.adapter())
        is_centred = settings.reward == "bounded" and chosen.gamma < 1
        return CentredReward(venv, chosen.gamma, settings.every) if is_centred else venv

    def play(self, network: Network, first_seed: int, most_steps: int) -> Played:
        return self._played(network, first_seed, self.chosen.n_envs)

    def _played(self, network: Network, first_seed: int, count: int) -> Played:
        steps = min(self.chosen.episode_steps, self.settings.steps)
        return play_with_hindsight(network, self.adapter(), self.settings, range(first_seed, first_seed + count), steps)

    def probe(self, first_seed: int) -> tuple[Features, Features]:
        """Return the first few steps under small random actions."""
        import torch

        def wander(features: Features, *_: object) -> tuple[Actions, None]:
            return (0.25 * torch.randn(len(features), self.settings.plant.inputs)).clamp(-1, 1).numpy(), None

        played = self._played(wander, first_seed, _PROBE_EPISODES)
        steps = len(played.valid)
        early = max(10, self.settings.nominal_model.commands_shown + 5) if is_stationary(self.settings) else steps
        kept = played.valid[:early] | (np.arange(steps)[:early, None] == 0)
        return played.features[: len(kept)][kept], played.arrivals.rows[: len(kept)][kept]

    def rewards(self, played: Played) -> Array:
        # The bounded reward less 1, and as much for each step that a terminated episode misses.
        forgone = played.fatal * self.chosen.gamma / max(1 - self.chosen.gamma, 1e-3)
        return 0.1 / (0.1 + self.chosen.cost_factor(self.settings) * played.cost) - 1 - forgone

    def teacher(self) -> Callable[[Played], Array]:
        law = teachers.teacher(self.settings, self.chosen.teacher_options)
        return lambda played: law(played.arrivals.where(played.valid)).T

    def validate(self, agent: Any) -> dict[str, float]:
        scores = score(agent, self.settings, seeds.VALIDATION_EPISODES)
        return {"cost": float(scores.cost.mean()), "diverged": float(scores.diverged.mean())}

    def levels(self, tuned: bool) -> dict[str, float]:
        """Return the controllers' costs and the yardstick, but none that does not suit the plant or the period."""
        levels = {}
        for label in ("baseline", "predictive", "lqg", *["tuned-predictive"] * tuned):
            with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
                name = label.removeprefix("tuned-")
                options = {} if name == label else tune_for(name, self.task, {}, show_progress=True)
                levels[label] = float(prepare(name, self.task, options).score(seeds.VALIDATION_EPISODES).cost.mean())
        if (best := yardstick(self.task, self.settings.period, seeds.VALIDATION_EPISODES)).costs is not None:
            levels[best.name] = float(best.costs.mean())
        return levels

    def score(self, agent: Any, on_model: bool) -> tuple[dict[str, Any], str]:
        scores = evaluate(agent, self.task)
        warn_if_worse_than_idle(scores.settings, scores.seed.tolist(), scores.cost, on_model)
        best = yardstick(self.task, scores.settings.period, scores.seed.tolist())
        least = None if best.costs is None else float(best.costs.mean())
        means = {name: float(getattr(scores, name).mean()) for name in ("cost", "rmse", "returns", "diverged")}
        said = f"mean cost {means['cost']:.6g} on {len(scores.seed)} unseen episodes"
        if least:
            said += f", {means['cost'] / least:.3f} times the {best.name}"
        return {
            "episodes": len(scores.seed),
            "episode_seed": int(scores.seed[0]),
            **means,
            "yardstick": best.name,
            "yardstick_cost": least,
            "optimal_cost": None if best.name == BEST_KNOWN else least,
        }, f"{said}; {100 * means['diverged']:.3g}% diverged"
