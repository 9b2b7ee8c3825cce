"""What `observe_actions` and `observe_ages` append to an observation, and where."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from delay_gym import limits, values
from delay_gym.values import InputError
from delay_gym.wrappers.batches import flattened
from delay_gym.wrappers.parts import Part
from delay_gym.wrappers.stated import StatedDelays


class Layout:
    """The observation that a delay wrapper returns. It is the environment's own, unless it `appends`.

    Then it is flat, and these slices name its entries:

    - `observation`: the environment's late observation, as Gymnasium's `flatten` gives it;
    - `actions`: the latest `actions_shown` actions or chunks, newest first, each flattened;
    - `output`: that of the actuator's lag;
    - `ages`: that of each part in `aged`, and then that of the action.

    `output_space` is None if the actuator has no lag.
    """

    def __init__(
        self,
        stated: StatedDelays,
        action_space: spaces.Space[Any],
        output_space: spaces.Space[Any] | None,
        observe_actions: object,
        observe_ages: object,
    ) -> None:
        self.observe_actions = observed = _parse_observe_actions(observe_actions)
        self.actions_shown = stated.actions_in_flight if observed is True else int(observed)
        self.aged = _parse_observe_ages(observe_ages, stated)
        self.appends = observed is not False or bool(self.aged)
        self._own_space = stated.observation_space
        self._action_space = stated.chunks.space if stated.chunks else action_space
        self._output_space = None if observed is False else output_space
        self.space: spaces.Space[Any] = self._own_space
        self.observation = slice(None)
        self.actions = self.output = self.ages = slice(0)
        if self.appends:
            self._widen()

    def _widen(self) -> None:
        groups: list[list[spaces.Space[Any]]] = [
            [self._own_space],
            [self._action_space] * self.actions_shown,
            [] if self._output_space is None else [self._output_space],
            # Unbounded, so that a policy's space is the same at any delay.
            [spaces.Box(0, np.inf, (len(self.aged) + 1,))] if self.aged else [],
        ]
        flat = spaces.flatten_space(spaces.Tuple(itertools.chain(*groups)))
        if not isinstance(flat, spaces.Box):
            name = "observe_ages" if self.observe_actions is False else "observe_actions"
            raise values.refuse(name, True, f"false for {self._own_space}, which cannot be flattened")
        dtype: Any = np.float64 if self._own_space.dtype == np.float64 else np.float32
        self.space = spaces.Box(flat.low.astype(dtype), flat.high.astype(dtype), dtype=dtype)
        edges = itertools.accumulate((sum(map(spaces.flatdim, group)) for group in groups), initial=0)
        self.observation, self.actions, self.output, self.ages = itertools.starmap(slice, itertools.pairwise(edges))

    def flat_action(self, action: Any, count: int | None = None) -> Any:
        return _within(self._action_space, action, count)

    def joined(
        self, observation: Any, actions: Iterable[Any], output: Any, ages: Sequence[Any], count: int | None = None
    ) -> Any:
        """Return the flat observation, or with a `count` a row for each environment. `actions` are flat already."""
        entries = [flattened(self._own_space, observation, count), *actions]
        if self._output_space is not None:
            entries.append(_within(self._output_space, output, count))
        if ages:
            entries.append(ages if count is None else np.column_stack([np.broadcast_to(age, count) for age in ages]))
        return np.concatenate(entries, axis=-1).astype(self.space.dtype, copy=False)


def _within(space: spaces.Space[Any], value: Any, count: int | None) -> Any:
    flat = flattened(space, value, count)
    if isinstance(space, spaces.Box):
        return np.minimum(np.maximum(flat, space.low.ravel()), space.high.ravel())
    return flat


def _parse_observe_actions(value: object) -> bool | int:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    try:
        return values.whole("observe_actions", value, 0, limits.DELAY_PERIODS)
    except InputError:
        raise values.refuse("observe_actions", value, "true, false, or how many actions to show") from None


def _parse_observe_ages(value: object, stated: StatedDelays) -> list[Part]:
    if isinstance(value, bool | np.bool_):
        return list(stated.measurement) if value else []
    if not (values.is_sequence(value) and len(value)):
        raise values.refuse("observe_ages", value, "true, false, or a list of the parts whose ages to show")
    return [Part.of("observe_ages", name, stated.observation_space) for name in value]
