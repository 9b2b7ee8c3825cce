"""What all controllers share: reading observations, remembering commands, and the `predict` protocol."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.controllers.planning import Planning
from baselines.controllers.sample import Sample
from baselines.controllers.state_watch import StateWatch
from baselines.controllers.waiting import Waiting
from delay_gym import InputError, Settings, values
from delay_gym.estimation.estimator import Estimator, Evidence
from delay_gym.estimation.extended import filter_for
from delay_gym.estimation.noise import Noise
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.layout import observation_layout, observation_size
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

Actions = NDArray[np.float32]
State = tuple[Any, ...]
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


class Controller:
    """A policy for one observation or a batch. Only `predict`, `name`, `options` and `operations` are public."""

    name: ClassVar[str]
    # What it is, in a table.
    gist: ClassVar[str] = ""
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
    remembers = True
    memory_rows = 0

    def __init__(self, settings: Settings, options: Options, per_row: Mapping[str, Array] | None = None) -> None:
        """`per_row` gives gains a value for each row of the batch, which lets tuning try many at once."""
        self.stated = settings.nominal_model
        self.planning = self._planning(options)
        # The link as the controller's commands meet it, and what the law believes of that.
        self.believed = believed = self.planning.model if self.planning else self.stated.without_chunks
        self.nominal = believed.at_slowest if self.waits else believed
        self._layout = observation_layout(settings)
        if need := self.unmet_need(self.nominal.tracking):
            raise InputError(f"the controller {self.name!r} needs {need}")
        self.observation_size = observation_size(self._layout)
        defaults = self.defaults_beside(options, believed)
        known = [*defaults, *self.other_options(), *["plan", "lead"] * self.plans]
        self.options = values.known_keys(f"{self.name} option", options, dict.fromkeys(known))
        self.gains: dict[str, Gain] = {
            key: self._gain(key, self.options.get(key, gain)) for key, gain in defaults.items()
        }
        self.gains |= per_row or {}
        self.ages = self.nominal.schedule.ages
        self.limits = self.nominal.centre - self.nominal.reach, self.nominal.centre + self.nominal.reach
        self._watch = StateWatch(repr(self.name))
        self.estimator = self.make_estimator()
        if self.planning:
            self.planning.prepare()
        self.prepare()
        self._waiting = Waiting(self.name, believed, self.ages) if self.waits and any(believed.path_delays) else None
        self.kept_ages = max(self.ages, believed.schedule.ages)

    def _planning(self, options: Options) -> Planning | None:
        lead = options.get("lead")
        planning = Planning(self.stated, lead) if self.stated.chunk and self.can_plan(options) else None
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

    @classmethod
    def is_worth_comparing(cls, nominal: NominalModel) -> bool:
        """If not, it takes part only when it is named."""
        return True

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        """The options that tuning may scale."""
        own = cls.law_gains(nominal.without_chunks)
        return own | {key: gain for key, gain in cls.filter_gains(nominal).items() if key not in own}

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return dict(nominal.plant.gains)

    @classmethod
    def filter_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return Noise()._asdict() if cls.is_filtered(nominal) else {}

    @classmethod
    def is_filtered(cls, nominal: NominalModel) -> bool:
        """Whether the law gets the state from the shared Kalman filter."""
        return nominal.sensor == "outputs"

    def make_estimator(self) -> Estimator | None:
        return filter_for(self.believed, self.noise) if self.is_filtered(self.stated) else None

    @property
    def noise(self) -> Noise:
        return Noise(**{key: self.gains[key] for key in Noise._fields if key in self.gains})

    @classmethod
    def defaults_beside(cls, options: Options, nominal: NominalModel) -> dict[str, float]:
        """What each gain is if `options` leave it out."""
        return cls.default_gains(nominal)

    @classmethod
    def other_options(cls) -> list[str]:
        return []

    def _gain(self, key: str, value: object) -> Gain:
        return values.number(key, value, positive=self.positive_gains or key in self.filter_gains(self.stated))

    def prepare(self) -> None:
        """Computes what does not change from sample to sample."""

    def law(self, sample: Sample) -> tuple[Array, Array]:
        """The command before clipping, and the memory for the next sample."""
        raise NotImplementedError

    def plan(self, sample: Sample, planning: Planning) -> tuple[Array, Array]:
        """As `law`, with a command for each of `planning.lengths`."""
        raise NotImplementedError

    def decide(self, sample: Sample) -> tuple[Array, Array]:
        """As `law`, for a sample whose error is the sensors' and whose memory has `all_memory_rows`."""
        own, filtered, planned = np.split(sample.memory, np.cumsum([self.memory_rows, self._estimator_rows]))
        seen = replace(sample, commands=sample.commands[: self.ages], memory=own)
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
        return np.clip(command, *self.limits)

    def excess(self, command: Array) -> Array:
        """How far it is beyond the limits."""
        return command - self.clipped(command)

    def unless_winding_up(self, change: Array, beyond: Array) -> Array:
        """An integral's change, or 0 where that would push further `beyond` a limit."""
        return np.where(beyond * change > 0, 0.0, change)

    @property
    def _estimator_rows(self) -> int:
        return self.estimator.memory_rows if self.estimator else 0

    @property
    def all_memory_rows(self) -> int:
        return self.memory_rows + self._estimator_rows + (self._waiting.memory_rows if self._waiting else 0)

    def linearised(self) -> Self:
        """Without limits, and with its estimator settled."""
        twin = copy.copy(self)
        twin.limits = self.limits[0] - np.inf, self.limits[1] + np.inf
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
        """For a law with filters of its own. Behind the shared one, they are all as new as the newest."""
        if self.estimator:
            return self.nominal.sensors(self.measured(sample))
        return sample.error + self.nominal.sensors(self.nominal.tracking.target(sample.reference))

    def designs(self, design: Callable[..., Array], *gains: str) -> Array:
        """A matrix for these gains, or one for each row of the batch, along the last axis. See `apply`."""
        cases = np.vstack(np.broadcast_arrays(*(self.gains[name] for name in gains))).T
        distinct, index = np.unique(cases, axis=0, return_inverse=True)
        return np.stack([design(*case) for case in distinct], axis=-1).take(index.ravel(), axis=-1)

    def predict(
        self,
        observation: ArrayLike,
        state: State | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, State]:
        """The action, and the memory to pass back as `state`. Rows flagged in `episode_start` start afresh."""
        if self.remembers or self.estimator:
            self._watch(state, episode_start)
        action, pending = self.propose(observation, state, episode_start)
        return action[0] if np.ndim(observation) == 1 else action, self.commit(pending, action)

    def propose(
        self, observation: ArrayLike, state: State | None, episode_start: ArrayLike | None
    ) -> tuple[Actions, State]:
        """A batch of actions, and a memory that `commit` completes with the actions really sent."""
        seen = self._checked(observation)
        record = self._recall(state, episode_start, seen.shape[1])
        end = 1 + self.kept_ages * self.nominal.plant.inputs
        commands = record[1:end].reshape(self.kept_ages, self.nominal.plant.inputs, -1)
        parts = (seen[self._layout[part]] for part in ("error", "reference", "reference_ahead"))
        command, record[end:] = self.decide(Sample(record[0], *parts, commands, record[end:]))  # type: ignore[call-arg]
        action = self.nominal.action(command)
        if chunk := self.stated.chunk:
            action = np.broadcast_to(action, (chunk.length, *action.shape[-2:]))
        return np.ascontiguousarray(np.moveaxis(action, -1, 0), dtype=np.float32), (record.T,)

    def commit(self, pending: State, action: Actions) -> State:
        old = pending[0].T
        sent = self.nominal.command(np.moveaxis(action, 0, -1).astype(float))
        end = 1 + self.kept_ages * self.nominal.plant.inputs
        if self.planning:
            sent = self.planning.as_played(sent, old[1:end].reshape(-1, *sent.shape[1:]), old[0] > 0)
        elif self.stated.chunk:
            sent = sent.mean(axis=0)
        return (np.vstack([old[:1] + 1, sent, old[1 : end - len(sent)], old[end:]]).T,)

    def _checked(self, observation: ArrayLike) -> Array:
        seen = np.asarray(observation)
        if seen.ndim not in (1, 2) or seen.shape[-1] != self.observation_size or seen.dtype.kind not in "fiu":
            size = self.observation_size
            raise InputError(
                f"an observation of shape {seen.shape} does not fit {self.name!r}: the environment that it was made "
                f"for gives numbers of shape ({size},) or (batch, {size})"
            )
        if not np.isfinite(seen).all():
            raise values.refuse("observation", observation, "finite, without NaN")
        return np.array(np.atleast_2d(seen).T, dtype=float, order="C")

    @cached_property
    def _fresh_memory(self) -> Array:
        held = np.tile(self.nominal.trim[:, 0], self.kept_ages)
        return np.concatenate([[0.0], held, np.zeros(self.all_memory_rows)])[:, None]

    def _recall(self, state: State | None, episode_start: ArrayLike | None, batch: int) -> Array:
        fresh = self._fresh_memory
        if state is None:
            return np.repeat(fresh, batch, axis=1)
        if not isinstance(state, tuple | list) or len(state) != 1 or np.shape(state[0]) != (batch, len(fresh)):
            raise values.refuse("state", state, f"None, or what this policy returned for a batch of {batch}")
        record = np.array(np.transpose(state[0]), dtype=float, order="C")
        if episode_start is not None:
            if np.size(episode_start) not in (1, batch):
                raise values.refuse("episode_start", episode_start, f"{batch} flags, one for each observation")
            record[:, np.broadcast_to(np.ravel(episode_start), batch).astype(bool)] = fresh
        return record


def apply(matrices: Array, columns: Array) -> Array:
    """For what `Controller.designs` returns."""
    return matrices[..., 0] @ columns if matrices.shape[-1] == 1 else np.einsum("ijb,jb->ib", matrices, columns)
