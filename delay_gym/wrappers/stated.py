"""A wrapper's delays as they were stated, which a policy may know, and their draws, which it may not."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from delay_gym import values
from delay_gym.settings.delays import Delay
from delay_gym.settings.time import periods_spanned
from delay_gym.values import Array
from delay_gym.wrappers.batches import Rows
from delay_gym.wrappers.channel import Channel, action_channel, rounded_up
from delay_gym.wrappers.chunks import ChunkChannel, Chunks
from delay_gym.wrappers.draws import drawn, draws_of
from delay_gym.wrappers.link_delays import Link, LinkDraws
from delay_gym.wrappers.parts import Part

_STREAM = 1
_SAMPLE = 4096


@dataclass(frozen=True)
class StatedDelays:
    """All that a wrapper's settings say of when things arrive. Times are in steps. No episode changes it.

    To learn which action acts when, send the actions through a channel of your own:

        channel = env.stated.channel(neutral)
        channel.send(action, env.stated.action_delay())
        for share, age, acting in channel.step():  # with chunks, `every` steps for each send
            ...

    A deep copy of the channel steps on into the future.
    """

    period: float | None  # the seconds of a step, if they are known
    observation_space: spaces.Space[Any]  # the environment's own
    delay: Delay  # DelayAction's, to which the link's adds
    link: Link | None
    measurement: Mapping[Part, Delay]  # a part that is not here has no delay
    lag: float | Array  # the time constant, or 0. In DelayMujoco one for each control, at the midpoint of a drawn rate
    chunks: Chunks | None
    mixes: bool  # whether two actions can share a step. If not, each waits for a whole one
    cuts: bool  # whether the pieces of a step act in turn, and observations exist within it. If not, their mean acts

    @property
    def every(self) -> int:
        """The steps from one action to the next."""
        return self.chunks.every if self.chunks else 1

    @property
    def usual_longest(self) -> float:
        """The longest delay of an action that is not lost, leaving out a rare tail."""
        return self.delay.high + (self.link.usual_longest if self.link else 0.0)

    @property
    def actions_in_flight(self) -> int:
        """The number of the latest actions, or chunks, whose effect may not show in the observation yet."""
        # While a slow reading is under way, the one before it grows older by whole steps.
        oldest = max(
            each.high if self.cuts and (each.is_fixed or each.per_episode) else math.ceil(each.high)
            for each in self.measurement.values()
        )
        needed = periods_spanned(self.usual_longest + oldest, 1.0)
        return max(math.ceil(needed / self.every), int(self.chunks.chunk.blend > 0)) if self.chunks else needed

    def action_delay(self, quantile: float | None = None) -> float:
        """Return the mean delay of the actions that are not lost, or a quantile, rounded up unless it `mixes`."""
        if quantile is None:
            delay = self.delay.mean + (self.link.mean if self.link else 0.0)
        else:
            delay = _quantile(self.sample, quantile)
        return delay if self.mixes else float(rounded_up(delay))

    def measurement_delays(self, quantile: float | None = None) -> dict[Part, float]:
        """Return each part's mean delay, or a quantile, rounded up unless the wrapper `cuts`."""
        delays = {
            part: each.mean if quantile is None else _quantile(_sample_of(each), quantile)
            for part, each in self.measurement.items()
        }
        return delays if self.cuts else {part: float(rounded_up(each)) for part, each in delays.items()}

    @functools.cached_property
    def sample(self) -> Array:
        """Independent delays of actions, with inf for a loss. They are always the same, and belong to no episode."""
        return _sample_of(self.delay) + (self.link.sample(_SAMPLE) if self.link else 0.0)

    def channel(self, neutral: Any, fixed_delay: float = 0.0) -> Channel:
        """Return an empty channel for an episode's actions. With a `fixed_delay` it cuts the first steps there too."""
        return ChunkChannel(neutral, self.chunks) if self.chunks else action_channel(neutral, fixed_delay)


def _sample_of(delay: Delay) -> Array:
    return drawn(delay, np.random.default_rng(0), _SAMPLE)


def _quantile(sample: Array, share: float) -> float:
    arrived = sample[np.isfinite(sample)]
    return float(np.quantile(arrived, share, method="inverted_cdf")) if len(arrived) else math.inf


class ActionDraws:
    """A source of each action's whole delay, in steps, with inf for a loss. With a `count`, one for each row."""

    def __init__(self, stated: StatedDelays, count: int | None = None) -> None:
        self._mixes = stated.mixes
        self._own = draws_of(stated.delay, _STREAM, count)
        self._link = LinkDraws(stated.link, count) if stated.link else None

    def reset(self, seed: Any, chosen: Mapping[Any, float], rows: Rows = True) -> None:
        """Start an episode, with the delays that were `chosen` for it in place of their draws."""
        self._own.reset(seed, chosen.get("delay"), rows)
        if self._link:
            self._link.reset(seed, chosen.get("system_delay"), rows)

    def next(self, rows: Rows = True) -> Any:
        if self._link is None:
            return self._own.next(rows)
        delay = self._own.next(rows) + self._link.next(rows)
        return delay if self._mixes else rounded_up(delay)


def pair_in(value: object) -> Any:
    """Return the ends of a delay that is written as a pair, which does not say how often it is drawn, or None."""
    ends = value["range"] if isinstance(value, Mapping) and value.keys() == {"range"} else value
    return ends if values.is_sequence(ends) and len(ends) == 2 else None


def read_delay(name: str, value: object, period: float | None, in_seconds: bool) -> Delay:
    """Read a wrapper's delay into steps. Warn of a pair, which the two wrappers draw differently."""
    delay = Delay.of(name, value, period, in_seconds)
    if (ends := pair_in(value)) is not None and not delay.is_fixed:
        here, other = ("episode", "step") if delay.per_episode else ("step", "episode")
        said = {"low": ends[0], "high": ends[1], "per": here}
        warnings.warn(
            f"{name}={value!r} is drawn anew for each {here} here, but the wrappers differ in that. Say which you "
            f"mean: {said}, or 'per': {other!r}",
            stacklevel=1,
        )
    return delay
