"""Settings of what is random within an episode: extra delay, loss and disturbance."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from delay_gym.settings.delays import Clock, Delay, states_a_draw
from delay_gym.values import (
    Drawn,
    InputError,
    PerChannel,
    choice,
    drawn,
    each_channel,
    known_keys,
    largest,
    number,
    per_channel,
    refuse,
)


@dataclass(frozen=True)
class Uniform:
    """Extra delay, uniform in [0, high]."""

    high: float

    def __bool__(self) -> bool:
        return self.high > 0

    @property
    def mean(self) -> float:
        return self.high / 2

    @property
    def usual_high(self) -> float:
        return self.high

    def to_dict(self) -> float:
        return self.high


@dataclass(frozen=True)
class LogNormal:
    """Extra delay median·exp(sigma·N(0, 1)), cut off at `high`."""

    median: float
    sigma: float
    high: float

    @property
    def mean(self) -> float:
        cut = math.log(self.high / self.median) / self.sigma
        cdf = NormalDist().cdf
        return self.median * math.exp(self.sigma**2 / 2) * cdf(cut - self.sigma) + self.high * cdf(-cut)

    @property
    def usual_high(self) -> float:
        return min(self.high, self.median * math.exp(self.sigma * NormalDist().inv_cdf(0.99)))

    def to_dict(self) -> dict[str, object]:
        return {"kind": "lognormal", **vars(self)}


@dataclass(frozen=True)
class Bursty:
    """A two-state Markov chain that spends `share` of the commands in bursts of mean `length`.

    As a delay it is uniform in [0, calm] outside bursts and in [calm, burst] inside. As a loss
    (Gilbert-Elliott), `calm` and `burst` are the probabilities in the two states.
    """

    calm: float
    burst: float
    share: float
    length: float

    @property
    def leave(self) -> float:
        return 1 / self.length

    @property
    def enter(self) -> float:
        return self.leave * self.share / (1 - self.share)

    @property
    def high(self) -> float:
        return self.burst

    @property
    def usual_high(self) -> float:
        return self.burst

    @property
    def mean(self) -> float:
        return (self.calm + self.share * self.burst) / 2

    def to_dict(self) -> dict[str, object]:
        return {"kind": "bursty", **vars(self)}


@dataclass(frozen=True)
class Disturbance:
    """A force `bias`, constant in an episode, a Gauss-Markov gust that is constant in a period, and a load step."""

    bias: Drawn = 0.0
    std: float = 0.0
    correlation_time: float = 1.0
    size: PerChannel = 0.0
    start: Drawn | None = None  # of the load step, if there is one

    def __bool__(self) -> bool:
        return bool(self.bias or self.std or self.start is not None)

    def to_dict(self) -> object:
        gust = {"bias": self.bias, "std": self.std, "correlation_time": self.correlation_time}
        if self.start is None:
            return gust if self.std else self.bias
        return {"kind": "step", "size": self.size, "start": self.start} | (gust if self.bias or self.std else {})

    def largest_load(self, inputs: int) -> list[float]:
        return [largest(size) for size in each_channel(self.size, inputs)]


ExtraDelay = Uniform | LogNormal | Bursty | Delay


def _fields(name: str, value: Mapping[str, Any], required: list[str], **defaults: Any) -> dict[str, Any]:
    given = defaults | known_keys(f"{name} key", value, ["kind", *required, *defaults])
    if missing := [key for key in required if key not in given]:
        raise InputError(f"{name}={dict(value)} lacks {', '.join(missing)}")
    return given


def _bursty(name: str, given: Mapping[str, Any], read: Callable[..., float], **bounds: Any) -> Bursty:
    calm = read(f"{name}.calm", given["calm"], low=0, **bounds)
    burst = read(f"{name}.burst", given["burst"], low=calm, **bounds)
    length = number(f"{name}.length", given["length"], low=1)
    # A calm spell lasts at least one command, which caps the share of bursts.
    return Bursty(calm, burst, number(f"{name}.share", given["share"], low=0, high=length / (1 + length)), length)


def parse_extra_delay(name: str, value: object, clock: Clock) -> ExtraDelay:
    if isinstance(value, ExtraDelay):
        return value
    if states_a_draw(value):
        delay = clock.delay(name, value, pair_per_episode=False)
        if delay.per_episode:
            raise refuse(name, value, "drawn per step: a delay that stays for an episode is a system_delay")
        return delay
    if not isinstance(value, Mapping):
        return Uniform(clock.time(name, value))
    if "per_input" in value:
        raise refuse(name, value, "the same for all inputs, which travel in one packet")
    kind = choice(f"{name}.kind", value.get("kind"), ["uniform", "lognormal", "bursty"])
    if kind == "uniform":
        return Uniform(clock.time(f"{name}.high", _fields(name, value, ["high"])["high"]))
    if kind == "bursty":
        return _bursty(name, _fields(name, value, ["burst", "share", "length"], calm=0.0), clock.time)
    given = _fields(name, value, ["median", "sigma"], high=None)
    median = clock.time(f"{name}.median", given["median"], positive=True)
    sigma = number(f"{name}.sigma", given["sigma"], positive=True, high=5)
    if given["high"] is None:
        return LogNormal(median, sigma, number(f"{name}.high", median * math.exp(4 * sigma)))
    return LogNormal(median, sigma, clock.time(f"{name}.high", given["high"], low=median))


def parse_loss(value: object) -> float | Bursty:
    if isinstance(value, Bursty):
        return value
    if not isinstance(value, Mapping):
        return number("loss", value, low=0, high=1)
    choice("loss.kind", value.get("kind", "bursty"), ["bursty"])
    return _bursty("loss", _fields("loss", value, ["share", "length"], calm=0.0, burst=1.0), number, high=1)


def parse_disturbance(value: object, inputs: int, clock: Clock) -> Disturbance:
    if callable(value):
        raise refuse("disturbance", value, "a force, a (low, high) pair or a dict")
    if not isinstance(value, Mapping):
        return Disturbance(drawn("disturbance", value))
    is_step = bool(value.keys() & {"kind", "size", "start"})
    choice("disturbance.kind", value.get("kind", "step"), ["step"])
    given = _fields("disturbance", value, ["size", "start"] * is_step, bias=0.0, std=0.0, correlation_time=1.0)
    return Disturbance(
        drawn("disturbance.bias", given["bias"]),
        number("disturbance.std", given["std"], low=0),
        clock.time("disturbance.correlation_time", given["correlation_time"]),
        per_channel("disturbance.size", given.get("size", 0.0), "per_input", inputs, drawn),
        clock.drawn("disturbance.start", given["start"]) if is_step else None,
    )
