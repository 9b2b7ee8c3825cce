"""How long each action takes on a link with the settings of our own environments."""

import copy
import math
import os
import secrets
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from delay_gym import limits, values
from delay_gym.settings import Settings
from delay_gym.settings.chunks import Chunk
from delay_gym.settings.delays import Clock, Delay, as_written, lack_of_period, steps_in
from delay_gym.settings.nominal import INSTANT
from delay_gym.settings.randomness import parse_extra_delay
from delay_gym.settings.traces import LatencyTrace
from delay_gym.values import Array, low_high
from delay_gym.wrappers.batches import Rows, each_seed
from delay_gym.wrappers.draws import drawn, draws_of

if TYPE_CHECKING:
    from delay_gym.simulation.simulator import Simulator

LINK_SETTINGS = ("system_delay", "computation_delay", "computation_jitter", "jitter", "loss", "latency_trace")
_DEFAULTS = {"computation_delay": 0.0, "actuator_rate": math.inf}
_STREAM = 3
# Far from the seeds of episodes.
_SAMPLE_SEED = 2**63


class Link:
    """A link as it was stated, with its times in steps.

    `given` holds `LINK_SETTINGS` and `actuator_rate`, and `system` is what its `system_delay` says.

    `has_other_delays` says whether the wrapper adds any of its own, to the actions or the observations. With a
    `chunk`, there is one delay for each decision, which lasts `every` steps.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        system: Delay,
        period: float | None,
        has_other_delays: bool,
        chunk: Chunk | None,
        inputs: int = 1,
    ) -> None:
        self.system = system
        others = {name: value for name, value in given.items() if name != "system_delay"}
        if period is None:
            for name, value in others.items():
                _check_needs_no_period(name, value)
        self.period = period = period or 1.0
        # Released seeds fix who draws what: our link a uniform delay per episode, and `DelayDraws` the other kinds.
        is_setting = system.is_fixed or (system.per_episode and not (system.table or system.whole_steps))
        self.added = added = Delay(0.0, 0.0) if is_setting else system
        self.settings = settings = Settings(
            # It does nothing. Only the draws of its link and its actuator are used.
            plant=(-np.eye(inputs), np.eye(inputs)),
            reference="constant",
            observation="measured",
            chunk=chunk and Chunk(1, chunk.every),
            sample_period=period,
            duration=period * (limits.EPISODE_STEPS - 1),
            system_delay=(system.low * period, system.high * period) if is_setting else 0.0,
            **_DEFAULTS | others,
        )
        if settings.nominal_model.computation and (has_other_delays or added.high):
            allowed = "a time here: a model of it would not know of the delays that the wrapper draws itself"
            raise values.refuse("computation_delay", given["computation_delay"], allowed)
        self.every = settings.every
        self.least = settings.computation_time / period + system.low
        self.usual_longest = settings.nominal_model.usual_longest_delay / period + added.high
        self.may_be_late = bool(self.usual_longest or not settings.fixed_link)
        self.lags = any(low_high(rate)[0] < math.inf for rate in settings.rates)
        self.is_drawn = not settings.fixed_link or any(isinstance(rate, tuple) for rate in settings.rates)
        # Whether the actions of an episode fare differently, whatever its system_delay is.
        self.varies = bool(settings.nominal_model.uncertainty.link)
        self.mean = settings.nominal_model.delay / period + added.mean
        self._given = given

    def fixed_delay(self, system_delay: float | None) -> float:
        """Return the delay of all actions if it is stated, or chosen for an episode, and 0 if it is drawn."""
        if system_delay is not None and not self.varies:
            return self.settings.computation_time / self.period + system_delay
        return self.settings.longest_delay / self.period if self.settings.fixed_link and not self.added else 0.0

    def sample(self, count: int) -> Array:
        """Return the delays of single actions in as many made-up episodes, with inf for a loss."""
        anywhere = copy.copy(self)
        if self.settings.latency_trace:
            trace = copy.copy(self.settings.latency_trace)
            trace.start = None
            anywhere.settings = Settings(**self.settings.given() | {"latency_trace": trace})
        anywhere.added = Delay(0.0, 0.0)
        draws = LinkDraws(anywhere, count)
        draws.reset(_SAMPLE_SEED, None)
        return draws.next() + drawn(self.added, np.random.default_rng(_SAMPLE_SEED), count)

    def stated(self) -> dict[str, Any]:
        """Return the settings for a wrapper's spec.

        That is copied for every environment, so it names a log's file and does not hold it.
        """
        plain = self.settings.given() | {"system_delay": as_written(self._given.get("system_delay"))}
        trace = self._given.get("latency_trace")
        trace = {"path": trace} if isinstance(trace, str | os.PathLike) else trace
        if isinstance(trace, Mapping) and "path" in trace:
            plain["latency_trace"] = {**trace, "path": os.path.abspath(os.path.expanduser(trace["path"]))}
        elif not isinstance(trace, LatencyTrace | None):
            plain["latency_trace"] = plain["latency_trace"].to_dict()
        return {name: plain[name] for name in self._given}


class LinkDraws:
    """A source of each action's delay on a link, in steps, with inf for a loss. With a `count`, one for each row."""

    def __init__(self, link: Link, count: int | None = None) -> None:
        self._link = link
        self._count = count
        self._added = draws_of(link.added, _STREAM, count)
        self._simulator = _dry_run(link.settings, count or 1) if link.is_drawn else None
        self._idle = np.zeros((count or 1, *link.settings.action_shape))
        # This episode's system_delay as our link has drawn it, in seconds, if another was chosen, and that in steps.
        self._replaced = self._chosen = np.zeros(count or 1)
        # Of this episode, unless commands fare differently.
        self._constant: Any = link.settings.longest_delay / link.period
        self._started = False

    def reset(self, seed: Any, system_delay: float | None, rows: Rows = True) -> None:
        """Start an episode, with this `system_delay` in steps if it is given."""
        link = self._link
        self._added.reset(seed, system_delay if link.added else None, rows)
        if self._simulator is None:
            return
        count = len(self._idle)
        seeds = None if seed is None and self._started else each_seed(seed, count)
        if seeds and not self._started:
            seeds = [secrets.randbits(64) if each is None else each for each in seeds]
        self._simulator.reset(seeds, rows if isinstance(rows, np.ndarray) else None)
        self._started = True
        own = self._simulator.now.system_delay
        is_chosen = system_delay is not None and not link.added
        self._replaced = np.where(rows, own if is_chosen else 0.0, self._replaced)
        self._chosen = np.where(rows, system_delay if is_chosen and system_delay else 0.0, self._chosen)
        self._constant = None if link.varies else self._in_steps(link.settings.computation_time + own)

    def next(self, rows: Rows = True) -> Any:
        if self._constant is not None:
            return self._constant + self._added.next(rows)
        assert self._simulator is not None
        self._simulator.step(self._idle, self._idle.shape)
        while self._simulator.phase:
            self._simulator.step(self._idle, self._idle.shape)
        return self._in_steps(self._simulator.now.command_delay) + self._added.next(rows)

    def _in_steps(self, seconds: Array) -> Any:
        if self._count is None:
            return (seconds.item(0) - self._replaced.item(0)) / self._link.period + self._chosen.item(0)
        return (seconds - self._replaced) / self._link.period + self._chosen

    def rates(self) -> Array | None:
        """Return the rates of the actuator's lag in this episode, or None if it has no lag."""
        if not self._link.lags:
            return None
        if self._simulator is None:
            return np.minimum(np.array(self._link.settings.rates), INSTANT)
        return self._simulator.now.rate[:, 0].copy()


def _dry_run(settings: Settings, count: int) -> "Simulator":
    # It brings in Numba, for which `import delay_gym` should not wait.
    from delay_gym.simulation.simulator import Simulator

    return Simulator(settings, count).dry_run()


def _check_needs_no_period(name: str, value: object) -> None:
    if name.endswith("jitter") and (isinstance(value, Mapping) or values.is_sequence(value)):
        parse_extra_delay(name, value, Clock(None, gives_steps=True))
    elif name != "loss" and steps_in(name, value) is None:
        raise lack_of_period(name, value)
