"""What the learners' hyperparameters share, and how an option is checked by its field's type.

A field is a bool, int, float, str, `Literal`, tuple or dict, or a union of those. `Annotated[int, low, high]` gives a
number its range. A new field's default must be what the learner did without it, since older runs lack the field.
"""

import contextlib
import dataclasses
import itertools
import math
import types
import typing
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

from baselines.controllers.law import Options
from baselines.policies.adapters import Adapter, Changes, History
from baselines.tasks.plant_task import PlantTask
from delay_gym import Settings, limits, values
from delay_gym.settings import scales

Timesteps = Annotated[int, 1, 10**10]
Fraction = Annotated[float, 0, 1]
Widths = tuple[Annotated[int, 1, 4096], ...]
BufferSize = Annotated[int, 1, 10**7]
GradientSteps = Annotated[int, 1, 10_000]

_MOST_ENTRIES = 16
_MOST_CHANGES = 12
_SHORTEST_EPISODE = 50
_SHORTEST_HORIZON = 20
# The fields of format 2. Any other is stored only where it is not at its default: a sweep names its runs by a hash of
# what is stored, and a new field must not rename them.
_ALWAYS_STORED = """
    action_noise activation batch_size buffer_size changes clip_range cost_scale critic_arch ent_coef episode_steps
    gae_lambda gamma gradient_steps history learning_rate learning_starts log_std_init loss_width max_grad_norm
    memory_size n_envs n_epochs n_steps net_arch normalize_cost normalize_observations normalize_rewards policy_delay
    residual residual_options residual_scale target_entropy target_policy_noise tau teacher_options timesteps vf_coef
"""
# These went into that hash too, at any value.
_ALWAYS_NAMED = "gradient_limit n_critics use_sde"


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    timesteps: Timesteps  # of training, over all environments
    n_envs: Annotated[int, 1, 65_536]  # environments that step together
    learning_rate: Fraction  # Adam's, at the start
    anneal: bool = True  # whether the learning rate falls linearly
    batch_size: Annotated[int, 2, 2**20]  # samples in a gradient step
    net_arch: Widths = (64, 64)  # of the hidden layers
    activation: Literal["tanh", "relu"] = "tanh"
    # Training episodes are cut this short, which shows the agent more starts: most of the cost is there. None is chosen
    # from the task's delay and reference; in somebody else's environment it leaves them whole.
    episode_steps: Annotated[int, 1, limits.EPISODE_STEPS] | None = None
    history: Annotated[int, 0, 1000] = 0  # earlier errors and actions that the network sees
    changes: Annotated[int, 0, 1000] = 0  # or earlier changes of the readings, and actions

    # Whether the algorithm keeps to an environment's own box of actions. If not, the network gives −1 to 1.
    acts_in_any_box: ClassVar[bool] = False
    takes_discrete_actions: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.changes and (self.history or getattr(self, "residual", None)):
            raise values.refuse("changes", self.changes, "0 with a history or a residual")

    def with_options(self, options: Mapping[str, object]) -> Self:
        hints = typing.get_type_hints(type(self), include_extras=True)
        return dataclasses.replace(self, **{name: checked(name, value, hints[name]) for name, value in options.items()})

    def to_dict(self) -> dict[str, Any]:
        return {name: list(value) if isinstance(value, tuple) else value for name, value in vars(self).items()}

    def stored(self) -> dict[str, Any]:
        """Return the hyperparameters as run.json holds them."""
        defaults = {field.name for field in dataclasses.fields(self) if getattr(self, field.name) == field.default}
        omitted = defaults.difference(_ALWAYS_STORED.split())
        return {name: value for name, value in self.to_dict().items() if name not in omitted}

    def naming(self) -> list[str]:
        """Return the fields that go into the name of a run in a comparison."""
        return [name for name in vars(self) if name in (*self.stored(), *_ALWAYS_NAMED.split())]

    def for_task(self, task: PlantTask, tuned: bool) -> Self:
        """Return a copy with what was left to the task filled in.

        If `tuned`, a controller that the agent corrects is tuned.
        """
        settings = task.settings()
        # An episode must outlast the delay.
        short = max(_SHORTEST_EPISODE, 5 * settings.nominal_model.commands_shown)
        steps = short if is_stationary(settings) else settings.steps
        # With chunks, a step is several periods.
        return dataclasses.replace(self, episode_steps=self.episode_steps or math.ceil(steps / settings.every))

    def for_sensors(self, settings: Settings) -> Self:
        """Return a copy with a memory, if there is none and one reading does not show the state."""
        lacks_state = settings.sensor == "outputs" and settings.observation in ("measured", "augmented")
        if lacks_state and not (self.changes or self.history or getattr(self, "residual", None)):
            # So many past readings and actions fix the state of a linear plant, with some to spare against noise.
            return dataclasses.replace(self, changes=min(settings.model_plant.states + 2, _MOST_CHANGES))
        return self

    def with_teacher(self, task: PlantTask) -> Self:
        """Return a copy with the tuned options of any controller that the agent imitates."""
        return self

    @property
    def width(self) -> int:
        return max(self.net_arch, default=0)

    def at_width(self, width: int) -> dict[str, object]:
        """Return the options that give each hidden layer this width."""
        return {"net_arch": [width] * len(self.net_arch)}

    def network_inputs(self, settings: Settings) -> int:
        return self.adapter(settings).size

    def operations(self, features: int, inputs: int) -> int:
        """Return the network's multiply-adds in one decision."""
        return layers_operations([features, *self.net_arch, inputs])

    def scheme(self) -> Options | None:
        """Return the options of any controller that predicts inside the agent, whose computation it pays for."""
        return None

    def adapter(self, settings: Settings) -> Adapter:
        if self.changes:
            return Changes(settings, self.changes)
        return History(settings, self.history) if self.history else Adapter(settings)


@dataclass(frozen=True, kw_only=True)
class RewardHyperparameters(Hyperparameters):
    """The hyperparameters of a learner that learns from rewards."""

    gamma: Fraction | None = None  # the discount; None is chosen from the task's delay
    # The training reward sees the cost times this, so the bounded reward still slopes where costs are high.
    cost_scale: float = 0.5
    normalize_cost: bool = False  # whether the cost is first brought to the double integrator's scale

    def for_task(self, task: PlantTask, tuned: bool) -> Self:
        # The discount's horizon must outlast the delay.
        settings = task.settings()
        horizon = max(_SHORTEST_HORIZON, 2 * settings.nominal_model.commands_shown)
        gamma = (1 - 1 / horizon) ** settings.every if self.gamma is None else self.gamma
        return dataclasses.replace(super().for_task(task, tuned), gamma=gamma)

    def cost_factor(self, settings: Settings) -> float:
        """Return what the training reward multiplies the cost by."""
        if not self.normalize_cost:
            return self.cost_scale
        nominal = settings.true_model
        spread = scales.start_spread(nominal.plant, nominal.spectrum, nominal.by_outputs)
        at_edge = float(((nominal.error_root @ (scales.start_directions(nominal) * spread)) ** 2).sum())
        # The cost of starting at the edge, or of missing half the reference. On the double integrator it is 0.275.
        usual = max(at_edge, max(nominal.error_weights) * (nominal.spectrum.amplitude / 2) ** 2)
        return self.cost_scale * 0.275 / (usual or 0.275)


@dataclass(frozen=True, kw_only=True)
class HindsightHyperparameters(Hyperparameters):
    """The hyperparameters of a learner that plays a batch of episodes, and then learns from their true states."""

    gradient_steps: GradientSteps  # after each batch of episodes
    updates_per_step: float = 0.0  # unless 0, so many gradient steps for each step played, in place of those
    random_steps: Annotated[int, 0, 10**9] = 0  # of random actions before the first update. They set the inputs' scales


def checked(name: str, value: object, hint: Any) -> Any:
    """Return the value as the type that `hint` names.

    Without a range, an int is from 0 to 10¹⁰ and a float from 0 to 1000.
    """
    kind = typing.get_origin(hint) or hint
    arguments = typing.get_args(hint)
    if kind in (typing.Union, types.UnionType):
        for member in arguments:
            with contextlib.suppress(values.InputError):
                return checked(name, value, member)
        return checked(name, value, arguments[0])
    if kind is Annotated:
        kind, *bounds = arguments
        arguments = tuple(bounds)
    if kind is bool:
        return values.flag(name, value)
    if kind is int:
        return values.whole(name, value, *(arguments or (0, 10**10)))
    if kind is float:
        low, high = arguments or (0, 1000)
        return values.number(name, value, low=low, high=high)
    if kind is Literal:
        return values.choice(name, value, arguments)
    if kind is tuple:
        entries = value if values.is_sequence(value) else [value]
        if len(entries) > _MOST_ENTRIES:
            raise values.refuse(name, value, f"a list of at most {_MOST_ENTRIES} entries")
        return tuple(checked(name, entry, arguments[0]) for entry in entries)
    if not isinstance(value, kind):
        raise values.refuse(name, value, "text" if kind is str else "a dict")
    return value


def is_stationary(settings: Settings) -> bool:
    """Return whether the start of an episode shows all that the rest can."""
    return getattr(settings.reference, "kind", None) in ("sine", "sum_of_sines", "figure_eight", "constant")


def layers_operations(sizes: Sequence[int]) -> int:
    return sum(before * after for before, after in itertools.pairwise(sizes))
