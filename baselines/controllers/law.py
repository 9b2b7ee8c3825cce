"""What all control laws share: their options, and the way from a sample to a command."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from baselines.controllers.planning import Planning
from baselines.controllers.sample import Sample
from baselines.controllers.waiting import Waiting
from delay_gym import InputError, Settings, values
from delay_gym.estimation.estimator import Estimator, Evidence
from delay_gym.estimation.extended import filter_for
from delay_gym.estimation.noise import Noise, default_noise
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

Options = Mapping[str, Any]
# One number, or one for each row of the batch.
Gain = float | Array


@dataclass(frozen=True)
class Search:
    """How `tune` looks for a controller's gains: each within a factor `reach` of its default."""

    reach: float = 1000.0
    # Whether many candidates can play as one batch. If not, fewer are tried, and only when asked for by name.
    batched: bool = True
    # Whether the cost has one valley, which fewer candidates find as well.
    one_valley: bool = False

    def population(self, gains: int) -> int:
        usual = 8 * (gains + 1)
        return min(usual, max(32, 6 * gains)) if self.one_valley else usual


class Law:
    """A law with what stands around it: an estimator before it, and a planner or a wait for the slowest input after."""

    name: ClassVar[str]
    # What it is, in a table.
    gist: ClassVar[str] = ""
    # In plots. Controllers are cool or grey, and the vivid colours are kept for users' policies.
    colour: ClassVar[str]
    search: ClassVar[Search] = Search()
    # Which of itself and its tuned form a comparison, and a sweep, include unless told otherwise.
    in_compare: ClassVar[tuple[str, ...]] = ("plain", "tuned")
    in_sweep: ClassVar[tuple[str, ...]] = ()
    # Whether the loop is one matrix while the limits are not reached.
    linear: ClassVar[bool] = True
    # Whether its options choose a Runge-Kutta scheme, which it pays for.
    has_scheme: ClassVar[bool] = False
    # Whether its gains are weights and sizes, which must be above 0.
    positive_gains: ClassVar[bool] = False
    # Whether its model has one delay, so that it holds its commands back to arrive with those of the slowest channel.
    waits: ClassVar[bool] = False
    # Whether it has a `plan` for a chunk. Otherwise its one command fills the chunk.
    plans: ClassVar[bool] = False
    # Whether `operations` is all that it computes.
    counts_operations: ClassVar[bool] = True
    # Whether its commands get a deadband added, unless the option `invert_deadband` says otherwise.
    inverts_deadband: ClassVar[bool] = False
    # Whether it follows the path that a `preview_horizon` shows.
    reads_preview: ClassVar[bool] = False
    # The factor on each gain that makes its loop one step gentler.
    detuning: ClassVar[Mapping[str, float]] = {}
    # What the options mean, for the manual's table. A subclass lists only those that it adds or uses otherwise.
    meanings: ClassVar[Mapping[str, str]] = {
        "k1": "the gain on the position's error, in 1/s². Another plant's own gains replace `k1` and `k2`",
        "k2": "the gain on the speed's error, in 1/s",
        "strength": "a factor on the feedback of the default law, on a plant that has no `controller` of its own",
        "force_noise": "the white noise that the Kalman filter expects on the force, as a standard deviation per"
        " period. Its unit is the command's, scaled to the task where outputs are measured or scored",
        "command_noise": "as `force_noise`, but on the command",
        "drift": "how far the Kalman filter expects the force to wander, in the unit of `force_noise` per √s",
        "plan": "with a `chunk`, whether to plan its commands. `False` repeats one command",
        "lead": "with a `chunk`, the seconds after the observation at which a new plan takes over; by default on "
        "arrival",
        "invert_deadband": "with a `deadband`, whether to add it to the command",
        "legacy": "`True` designs for your own plant as for a built-in one",
    }
    memory_rows = 0

    def __init__(self, settings: Settings, options: Options, per_row: Mapping[str, Array] | None = None) -> None:
        """Make the law. `per_row` gives gains a value for each row of the batch, so that tuning tries many at once."""
        self._set_up(settings.nominal_model, options, per_row)

    @classmethod
    def on_model(cls, nominal: NominalModel, options: Options) -> Self:
        """Return the bare law for a model, which can be analysed but reads no observations."""
        law = cls.__new__(cls)
        law._set_up(nominal, options, None)
        return law

    def _set_up(self, model: NominalModel, options: Options, per_row: Mapping[str, Array] | None) -> None:
        self.stated = model
        has_deadband = self.stated.constraints.has_deadband
        self.is_constrained = has_deadband or self.stated.constraints.limits_rate
        self.inverts = has_deadband and values.flag(
            "invert_deadband", options.get("invert_deadband", self.inverts_deadband)
        )
        # A law whose commands get the deadband added is designed as if there were none.
        stated = as_asked(self.stated.behind_deadband if self.inverts else self.stated, options)
        self.planning = self._planning(stated, options)
        # The link as the controller's commands meet it, and what the law believes of that.
        self.believed = believed = self.planning.model if self.planning else stated.without_chunks
        self.nominal = believed.at_slowest if self.waits else believed
        if self.needs_model(options) and (need := self.unmet_need(self.nominal.tracking)):
            raise InputError(f"the controller {self.name!r} needs {need}")
        defaults = self.defaults_beside(options, believed)
        known = [*defaults, *self.other_options(), *["plan", "lead"] * self.plans, *["invert_deadband"] * has_deadband]
        # Each option that it accepts, with its default if that is a gain's or is read by `_option`.
        self.defaults: dict[str, Any] = dict.fromkeys([*known, "legacy"]) | defaults
        self.options = values.known_keys(f"{self.name} option", options, self.defaults)
        self.gains: dict[str, Gain] = {
            key: self._gain(key, self.options.get(key, gain)) for key, gain in defaults.items()
        }
        self.gains |= per_row or {}
        self.ages = self.nominal.schedule.ages
        self.limits = self.nominal.limits
        self.estimator = self.make_estimator()
        if self.planning:
            self.planning.prepare()
        self.prepare()
        self._waiting = Waiting(self.name, believed, self.ages) if self.waits and any(believed.path_delays) else None
        self.kept_ages = max(self.ages, believed.schedule.ages)

    def _planning(self, stated: NominalModel, options: Options) -> Planning | None:
        lead = options.get("lead")
        planning = Planning(stated, lead) if stated.chunk and self.can_plan(options) else None
        if planning and planning.is_worthwhile:
            return planning
        if self.plans and lead is not None:
            needed = f"short enough to leave {self.name!r} several entries of a chunk to plan, or else left out"
            raise values.refuse("lead", lead, needed)
        return None

    def can_plan(self, options: Options) -> bool:
        is_wanted = values.flag("plan", options.get("plan", True))
        return self.plans and is_wanted and not (self.waits and any(self.stated.path_delays))

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return tracking.lacks_law()

    def needs_model(self, options: Options) -> bool:
        """Return whether, with these options, it is refused for an `unmet_need`."""
        return True

    @classmethod
    def is_worth_comparing(cls, nominal: NominalModel) -> bool:
        """Return whether a comparison includes it without being told to."""
        return True

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        """Return the options that tuning may scale."""
        return cls.usual_gains(nominal)

    @classmethod
    def needs_reserve(cls, nominal: NominalModel) -> bool:
        """Return whether its usual gains can be so brittle that they are checked even where no range is stated."""
        return False

    @classmethod
    def while_checked(cls, nominal: NominalModel) -> dict[str, float]:
        """Return the options that replace its own in that check."""
        return {}

    @classmethod
    def usual_gains(cls, nominal: NominalModel) -> dict[str, float]:
        """Return the default gains before any `detuning`."""
        own = cls.law_gains(nominal.without_chunks)
        return own | {key: gain for key, gain in cls.filter_gains(nominal).items() if key not in own}

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return dict(nominal.plant.gains)

    @classmethod
    def filter_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return default_noise(nominal) if cls.is_filtered(nominal) else {}

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        """Return whether the law gets the state from the shared Kalman filter."""
        return nominal.sensor == "outputs"

    def make_estimator(self) -> Estimator | None:
        return filter_for(self.believed, self.noise) if self.is_filtered(self.stated) else None

    @property
    def noise(self) -> Noise:
        return Noise(**{key: self.gains[key] for key in Noise._fields if key in self.gains})

    @classmethod
    def defaults_beside(cls, options: Options, nominal: NominalModel) -> dict[str, float]:
        """Return what each gain is if `options` leave it out."""
        return cls.default_gains(nominal)

    @classmethod
    def linear_stand_in(cls, options: Options, nominal: NominalModel) -> tuple[type[Any], Options] | None:
        """Return the class and options of a linear law that this one equals away from its limits, if there is one."""
        return None

    @classmethod
    def other_options(cls) -> list[str]:
        return []

    def _option(self, key: str, default: Any) -> Any:
        self.defaults[key] = default
        return self.options.get(key, default)

    def _gain(self, key: str, value: object) -> Gain:
        return values.number(key, value, positive=self.positive_gains or key in self.filter_gains(self.stated))

    def prepare(self) -> None:
        """Computes what does not change from sample to sample."""

    def law(self, sample: Sample) -> tuple[Array, Array]:
        """Return the command before clipping, and the memory for the next sample."""
        raise NotImplementedError

    def plan(self, sample: Sample, planning: Planning) -> tuple[Array, Array]:
        """Return a command for each of `planning.lengths`, before clipping, and the memory for the next sample."""
        raise NotImplementedError

    def decide_within_limits(self, sample: Sample) -> tuple[Array, Array]:
        """Return the command to send and the memory: `decide`, with any rate limit and deadband around it."""
        if not self.is_constrained:
            return self.decide(sample)
        law = self if self.planning else self.moving_on(sample.commands, sample.memory, sample.step)
        command, memory = law.decide(replace(sample, commands=self.stated.felt(sample.commands)))
        return self.as_sent(command, sample.commands), memory

    def moving_on(self, sent: Array, memory: Array, step: Array) -> Self:
        """Return a copy whose `limits`, and so its anti-windup, are those of one move from its latest command."""
        latest = self.stated.felt(sent[0]) if self.inverts else sent[0]
        if self._waiting:
            latest = self._waiting.planned(memory[-self._waiting.memory_rows :], step)[0]
        twin = copy.copy(self)
        move = self.nominal.move
        twin.limits = np.clip(latest - move, *self.limits), np.clip(latest + move, *self.limits)
        return twin

    def as_sent(self, command: Array, earlier: Array) -> Array:
        """Return the law's command, or chunk, with any deadband added, and within the range and the rate limit."""
        wanted = self.stated.to_be_felt(command) if self.inverts else command
        entries = np.clip(wanted, *self.stated.limits).reshape(-1, *earlier.shape[1:])
        return self.believed.carried(entries, earlier).reshape(command.shape)

    def decide(self, sample: Sample) -> tuple[Array, Array]:
        """Return the command and the memory, for a sample with the sensors' error and `all_memory_rows` of memory."""
        first, second = self.memory_rows, self.memory_rows + self._estimator_rows
        own, filtered, planned = sample.memory[:first], sample.memory[first:second], sample.memory[second:]
        seen = Sample(**vars(sample) | {"commands": sample.commands[: self.ages], "memory": own})
        if self.estimator:
            plant = self.stated.plant
            target = self.stated.tracking.target(sample.reference)
            evidence = Evidence(sample.step, sample.error + self.stated.sensors(target), target, sample.commands)
            seen.estimate, filtered = self.estimator.update(evidence, filtered)
            if self.stated.sensor == "outputs":
                seen.error = plant.difference(seen.estimate[: plant.states], target)
        if self.planning:
            entries, own = self.plan(seen, self.planning)
            return self.planning.chunk(entries, seen.commands, sample.step > 0), np.vstack([own, filtered, planned])
        if not self._waiting:
            command, own = self.law(seen)
            return command, np.vstack([own, filtered, planned])
        seen.commands = self._waiting.planned(planned, sample.step)
        seen.reference_ahead = self._waiting.reference(sample.reference_ahead)
        command, own = self.law(seen)
        command, planned = self._waiting.hold_back(self.clipped(command), seen.commands)
        return command, np.vstack([own, filtered, planned])

    # A law that is linear but for these three methods can be exported as C.

    def clipped(self, command: Array) -> Array:
        return np.minimum(np.maximum(command, self.limits[0]), self.limits[1])

    def excess(self, command: Array) -> Array:
        """Return how far a command is beyond the limits."""
        return command - self.clipped(command)

    def unless_winding_up(self, change: Array, beyond: Array) -> Array:
        """Return an integral's change, or 0 where that would push further `beyond` a limit."""
        return np.where(beyond * change > 0, 0.0, change)

    @property
    def _estimator_rows(self) -> int:
        return self.estimator.memory_rows if self.estimator else 0

    @property
    def all_memory_rows(self) -> int:
        return self.memory_rows + self._estimator_rows + (self._waiting.memory_rows if self._waiting else 0)

    def linearised(self) -> Self:
        """Return a copy without limits, and with its estimator settled."""
        twin = copy.copy(self)
        twin.limits = self.limits[0] - np.inf, self.limits[1] + np.inf
        twin.is_constrained = False
        twin.estimator = self.estimator and self.estimator.steady()
        return twin

    @property
    def operations(self) -> int:
        """The multiply-adds of one decision."""
        return self.law_operations + sum(part.operations for part in (self.estimator, self._waiting) if part)

    @property
    def law_operations(self) -> int:
        return self.nominal.tracking.law_function.operations + self.nominal.plant.inputs

    @property
    def full_options(self) -> Options:
        """What makes the same controller in an environment that charges another Δc."""
        return self.options

    def reads_reference_ahead(self) -> bool:
        """Found by trying: at the first sample, only that part of the observation is changed, either way."""
        if self.reads_preview and self.nominal.preview_steps:
            return True
        plant = self.nominal.plant
        spectrum = self.nominal.spectrum
        now = np.zeros((4 * plant.channels, 3))
        now[: plant.channels] = np.reshape(spectrum.initial or spectrum.level, (-1, 1))
        ahead = now.copy()
        ahead[: plant.channels] += np.array([0.0, 0.01, -0.01]) * (spectrum.amplitude or 1.0)
        held = np.broadcast_to(self.nominal.trim, (self.kept_ages, plant.inputs, 3))
        error = np.zeros((self.stated.sensors.count, 3))
        command, memory = self.decide(Sample(np.zeros(3), error, now, ahead, held, np.zeros((self.all_memory_rows, 3))))
        if self._waiting:
            command = memory[-self._waiting.memory_rows :][: plant.inputs]
        return bool((np.ptp(command, axis=-1) > 1e-9 * self.nominal.reach[:, 0]).any())

    def measured(self, sample: Sample) -> Array:
        return sample.error + self.nominal.tracking.target(sample.reference)

    def readings(self, sample: Sample) -> Array:
        """Return the sensors' readings. Behind the shared filter, they are all as new as the newest."""
        if self.estimator:
            return self.nominal.sensors(self.measured(sample))
        return sample.error + self.nominal.sensors(self.nominal.tracking.target(sample.reference))

    def designs(self, design: Callable[..., Array], *gains: str) -> Array:
        """Return a matrix for these gains, or one for each row of the batch, along the last axis. See `apply`."""
        cases = np.vstack(np.broadcast_arrays(*(self.gains[name] for name in gains))).T
        distinct, index = np.unique(cases, axis=0, return_inverse=True)
        return np.stack([design(*case) for case in distinct], axis=-1).take(index.ravel(), axis=-1)


def as_asked(nominal: NominalModel, options: Options) -> NominalModel:
    """Return the model to design on, which the option `legacy` chooses."""
    return nominal.as_legacy if values.flag("legacy", options.get("legacy", False)) else nominal


def apply(matrices: Array, columns: Array) -> Array:
    """Multiply each column by its matrix, as `Law.designs` returns them."""
    return matrices[..., 0] @ columns if matrices.shape[-1] == 1 else np.einsum("ijb,jb->ib", matrices, columns)
