"""A law as a policy: reading observations, remembering commands, and the `predict` protocol."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from baselines.controllers.law import Law, Options
from baselines.controllers.robustness import detuned, needed_steps
from baselines.controllers.sample import Sample
from baselines.controllers.state_watch import StateWatch
from delay_gym import InputError, Settings, values
from delay_gym.settings.layout import observation_layout, observation_size
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

Actions = NDArray[np.float32]
State = tuple[Any, ...]


class Controller(Law):
    """A policy for one observation or a batch. Only `predict`, `name`, `options` and `operations` are public."""

    remembers = True

    def __init__(self, settings: Settings, options: Options, per_row: Mapping[str, Array] | None = None) -> None:
        super().__init__(settings, options, per_row)
        self.made_for = settings
        self._layout = observation_layout(settings)
        self.observation_size = observation_size(self._layout)
        self._watch = StateWatch(repr(self.name))

    @classmethod
    def default_gains(cls, nominal: NominalModel) -> dict[str, float]:
        if not cls.detuning:
            return cls.usual_gains(nominal)
        return detuned(cls, nominal, needed_steps(cls._checked_as(nominal), nominal))  # type: ignore[arg-type]

    @classmethod
    def defaults_beside(cls, options: Options, nominal: NominalModel) -> dict[str, float]:
        usual = cls.usual_gains(nominal)
        return cls.default_gains(nominal) if (usual.keys() & cls.detuning.keys()) - options.keys() else usual

    @classmethod
    def _checked_as(cls, nominal: NominalModel) -> type[Law]:
        """Return the nearest of our linear laws with the same filter, as `lqg` is to `mpc`, or to a user's subclass."""
        ours = (kind for kind in cls.__mro__ if issubclass(kind, Law) and kind.__module__.startswith(f"{__package__}."))
        return next(
            (kind for kind in ours if kind.linear and kind.is_filtered(nominal) == cls.is_filtered(nominal)), Law
        )

    def suits(self, settings: Settings) -> bool:
        """Return whether it believes what these settings state, and reads their observations."""
        return self.stated == settings.nominal_model and self._layout == observation_layout(settings)

    def predict(
        self,
        observation: ArrayLike,
        state: State | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Actions, State]:
        """Return the action, and the memory to pass back as `state`. Rows flagged in `episode_start` start afresh."""
        if self.remembers or self.estimator or self.is_constrained:
            self._watch(state, episode_start)
        action, pending = self.propose(observation, state, episode_start)
        return action[0] if np.ndim(observation) == 1 else action, self.commit(pending, action)

    def propose(
        self, observation: ArrayLike, state: State | None, episode_start: ArrayLike | None
    ) -> tuple[Actions, State]:
        """Return a batch of actions, and a memory that `commit` completes with the actions really sent."""
        seen = self._checked(observation)
        record = self._recall(state, episode_start, seen.shape[1])
        end = 1 + self.kept_ages * self.nominal.plant.inputs
        commands = record[1:end].reshape(self.kept_ages, self.nominal.plant.inputs, -1)
        parts = (seen[self._layout[part]] for part in ("error", "reference", "reference_ahead"))
        sample = Sample(record[0], *parts, commands, record[end:])  # type: ignore[call-arg]
        if "preview" in self._layout:
            sample.preview = seen[self._layout["preview"]]
        command, record[end:] = self.decide_within_limits(sample)
        action = self.stated.action(command)
        if chunk := self.stated.chunk:
            action = np.broadcast_to(action, (chunk.length, *action.shape[-2:]))
        return np.ascontiguousarray(action.transpose(-1, *range(action.ndim - 1)), dtype=np.float32), (record.T,)

    def commit(self, pending: State, action: Actions) -> State:
        old = pending[0].T
        sent = self.stated.command(action.transpose(*range(1, action.ndim), 0).astype(float))
        end = 1 + self.kept_ages * self.nominal.plant.inputs
        earlier = old[1:end].reshape(-1, *sent.shape[-2:])
        if self.planning:
            sent = self.planning.as_played(self.believed.carried(sent, earlier), earlier, old[0] > 0)
        else:
            sent = self.believed.carried((sent.mean(axis=0) if self.stated.chunk else sent)[None], earlier)[0]
        return (np.concatenate([old[:1] + 1, sent, old[1 : end - len(sent)], old[end:]]).T,)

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
            if np.count_nonzero(episode_start):
                record[:, np.broadcast_to(np.ravel(episode_start), batch).astype(bool)] = fresh
        return record
