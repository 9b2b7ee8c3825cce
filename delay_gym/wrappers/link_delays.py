"""How long each action takes on a link with the settings of our own environments."""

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
from delay_gym.wrappers.draws import DelayDraws

if TYPE_CHECKING:
    from delay_gym.simulation.simulator import Simulator

LINK_SETTINGS = ("system_delay", "computation_delay", "computation_jitter", "jitter", "loss", "latency_trace")
_DEFAULTS = {"computation_delay": 0.0, "actuator_rate": math.inf}
_STREAM = 3


class LinkDelays:
    """A source of each action's delay, in steps, with inf for a loss.

    `given` holds `LINK_SETTINGS` and `actuator_rate`.

    `has_other_delays` says whether the wrapper adds any of its own, to the actions or the observations. With a
    `chunk`, there is one delay for each decision, which lasts `every` steps.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        period: float | None,
        has_other_delays: bool,
        chunk: Chunk | None,
        inputs: int = 1,
    ) -> None:
        system = Delay.of("system_delay", given.get("system_delay", 0.0), period, in_seconds=True)
        others = {name: value for name, value in given.items() if name != "system_delay"}
        if period is None:
            for name, value in others.items():
                _check_needs_no_period(name, value)
        self._period = period = period or 1.0
        # Released seeds fix who draws what: our link a uniform delay per episode, and `DelayDraws` the other kinds.
        is_setting = system.is_fixed or (system.per_episode and not (system.table or system.whole_steps))
        added = Delay(0.0, 0.0) if is_setting else system
        self._added = DelayDraws(added, _STREAM)
        self._settings = settings = Settings(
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
        is_drawn = not settings.fixed_link or any(isinstance(rate, tuple) for rate in settings.rates)
        self._simulator = _dry_run(settings) if is_drawn else None
        # 0 if the delay is drawn.
        self.fixed_delay = settings.longest_delay / period if settings.fixed_link and is_setting else 0.0
        # Of this episode, unless commands fare differently.
        self._constant: float | None = settings.longest_delay / period
        self._idle = np.zeros((1, *settings.action_shape))
        self._started = False
        self._given = given

    def stated(self) -> dict[str, Any]:
        """Return the settings for a wrapper's spec.

        That is copied for every environment, so it names a log's file and does not hold it.
        """
        plain = self._settings.given() | {"system_delay": as_written(self._given.get("system_delay"))}
        trace = self._given.get("latency_trace")
        trace = {"path": trace} if isinstance(trace, str | os.PathLike) else trace
        if isinstance(trace, Mapping) and "path" in trace:
            plain["latency_trace"] = {**trace, "path": os.path.abspath(os.path.expanduser(trace["path"]))}
        elif not isinstance(trace, LatencyTrace | None):
            plain["latency_trace"] = plain["latency_trace"].to_dict()
        return {name: plain[name] for name in self._given}

    def reset(self, seed: int | None) -> None:
        self._added.reset(seed)
        if self._simulator is not None:
            is_next = seed is None and self._started
            self._simulator.reset(None if is_next else [secrets.randbits(64) if seed is None else seed])
            delay = self._settings.computation_time + self._simulator.now.system_delay.item(0)
            self._constant = None if self._settings.nominal_model.uncertainty.link else delay / self._period
        self._started = True

    def next(self) -> float:
        if self._constant is not None:
            return self._constant + self._added.next()
        assert self._simulator is not None
        self._simulator.step(self._idle, self._idle.shape)
        while self._simulator.phase:
            self._simulator.step(self._idle, self._idle.shape)
        return self._simulator.now.command_delay.item(0) / self._period + self._added.next()

    def rates(self) -> Array | None:
        """Return the rates of the actuator's lag in this episode, or None if it has no lag."""
        if not self.lags:
            return None
        if self._simulator is None:
            return np.minimum(np.array(self._settings.rates), INSTANT)
        return self._simulator.now.rate[:, 0].copy()


def _dry_run(settings: Settings) -> "Simulator":
    # It brings in Numba, for which `import delay_gym` should not wait.
    from delay_gym.simulation.simulator import Simulator

    return Simulator(settings, 1).dry_run()


def _check_needs_no_period(name: str, value: object) -> None:
    if name.endswith("jitter") and (isinstance(value, Mapping) or values.is_sequence(value)):
        parse_extra_delay(name, value, Clock(None, gives_steps=True))
    elif name != "loss" and steps_in(name, value) is None:
        raise lack_of_period(name, value)
