"""Settings of what is random within an episode: extra delay, loss and disturbance."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from delay_gym.values import Drawn, InputError, choice, drawn, known_keys, number, refuse, seconds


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
    """A force `bias`, constant in an episode, plus a Gauss-Markov gust that is constant in a period."""

    bias: Drawn = 0.0
    std: float = 0.0
    correlation_time: float = 1.0

    def to_dict(self) -> object:
        return dict(vars(self)) if self.std else self.bias


ExtraDelay = Uniform | LogNormal | Bursty


def _fields(name: str, value: Mapping[str, Any], required: list[str], **defaults: Any) -> dict[str, Any]:
    given = defaults | known_keys(f"{name} key", value, ["kind", *required, *defaults])
    if missing := [key for key in required if key not in given]:
        raise InputError(f"{name}={dict(value)} lacks {', '.join(missing)}")
    return given


def _bursty(name: str, given: Mapping[str, Any], **bounds: Any) -> Bursty:
    calm = number(f"{name}.calm", given["calm"], low=0, **bounds)
    burst = number(f"{name}.burst", given["burst"], low=calm, **bounds)
    length = number(f"{name}.length", given["length"], low=1)
    # A calm spell lasts at least one command, which caps the share of bursts.
    return Bursty(calm, burst, number(f"{name}.share", given["share"], low=0, high=length / (1 + length)), length)


def parse_extra_delay(name: str, value: object) -> ExtraDelay:
    if isinstance(value, ExtraDelay):
        return value
    if not isinstance(value, Mapping):
        return Uniform(seconds(name, value))
    kind = choice(f"{name}.kind", value.get("kind"), ["uniform", "lognormal", "bursty"])
    if kind == "uniform":
        return Uniform(seconds(f"{name}.high", _fields(name, value, ["high"])["high"]))
    if kind == "bursty":
        return _bursty(name, _fields(name, value, ["burst", "share", "length"], calm=0.0), time=True)
    given = _fields(name, value, ["median", "sigma"], high=None)
    median = seconds(f"{name}.median", given["median"], positive=True)
    sigma = number(f"{name}.sigma", given["sigma"], positive=True, high=5)
    high = median * math.exp(4 * sigma) if given["high"] is None else given["high"]
    return LogNormal(median, sigma, number(f"{name}.high", high, low=median, time=True))


def parse_loss(value: object) -> float | Bursty:
    if isinstance(value, Bursty):
        return value
    if not isinstance(value, Mapping):
        return number("loss", value, low=0, high=1)
    choice("loss.kind", value.get("kind", "bursty"), ["bursty"])
    return _bursty("loss", _fields("loss", value, ["share", "length"], calm=0.0, burst=1.0), high=1)


def parse_disturbance(value: object) -> Disturbance:
    if callable(value):
        raise refuse("disturbance", value, "a force, a (low, high) pair or a dict")
    if not isinstance(value, Mapping):
        return Disturbance(drawn("disturbance", value))
    given = vars(Disturbance()) | known_keys("disturbance key", value, vars(Disturbance()))
    return Disturbance(
        drawn("disturbance.bias", given["bias"]),
        number("disturbance.std", given["std"], low=0),
        seconds("disturbance.correlation_time", given["correlation_time"]),
    )
