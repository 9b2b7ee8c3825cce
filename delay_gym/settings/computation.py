"""The paper's model of how long a predictor takes to compute."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

from delay_gym import limits
from delay_gym.settings.delays import Clock, states_a_draw
from delay_gym.settings.time import ROUNDING
from delay_gym.values import InputError, known_keys, refuse, seconds, whole

_TIMES = ("model_time", "overhead", "control_time", "operation_time")


@dataclass(frozen=True)
class ComputationModel:
    """The time that a Runge-Kutta predictor takes on given hardware, as a value for the setting `computation_delay`.

    A predictor of order p with n `steps` takes Δc = n·(p·C_f + C_0) + C_η, and its step size is h = (Δc + Δs)/n, where
    Δs is the system delay. With a `step_size` h in place of n, the paper's closed form counts fractions of a step:
    Δc = (h·C_η + Δs·(p·C_f + C_0)) / (h − p·C_f − C_0).

    An environment refuses a scheme whose Δc exceeds the sample period, and the message gives the feasible range. A dict
    with the same keys, such as `{"order": 2, "steps": 4}`, means the same as this class.

    The times describe hardware, so write them in seconds. In a dict, an environment or a wrapper converts a time such
    as "0.5 steps" once, and `evaluate` and `compare` refuse it.

    Args:
        order: p, from 1 to 4.
        steps: n, up to 1,000. Give either this or `step_size`.
        step_size: h, in seconds.
        model_time: C_f, the seconds of one evaluation of the dynamics.
        overhead: C_0, the further seconds of one Runge-Kutta step.
        control_time: C_η, the seconds of one evaluation of the control law.
        operation_time: the seconds of one multiply-add. In comparisons, a policy also pays this for each of its
            `operations`. With 0, a policy's size costs nothing.

    Example:
        >>> import gymnasium as gym
        >>> from delay_gym import ComputationModel
        >>> model = ComputationModel(order=2, steps=4, model_time=0.005, control_time=0.025)
        >>> env = gym.make("DelayedDoubleIntegrator-v0", computation_delay=model, sample_period="asap")
        >>> round(env.unwrapped.settings.period, 9)
        0.065
    """

    order: int
    steps: int | None = None
    step_size: float | None = None
    model_time: float = 0.005
    overhead: float = 0.0
    control_time: float = 0.025
    operation_time: float = 0.0

    def __post_init__(self) -> None:
        if (self.steps is None) == (self.step_size is None):
            raise InputError(
                f"give exactly one of steps and step_size, not steps={self.steps} and step_size={self.step_size}"
            )
        checked: dict[str, float] = {"order": whole("order", self.order, 1, 4)}
        if self.steps is not None:
            checked["steps"] = whole("steps", self.steps, 1, limits.PREDICTOR_STEPS)
        else:
            checked["step_size"] = seconds("step_size", self.step_size, positive=True)
        for name in _TIMES:
            checked[name] = seconds(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def to_dict(self) -> dict[str, float | None]:
        """Return the fields, without an `operation_time` of 0, so that stored settings which lack it stay equal."""
        return {name: value for name, value in vars(self).items() if value or name != "operation_time"}

    @property
    def step_time(self) -> float:
        """The seconds of one Runge-Kutta step, p·C_f + C_0."""
        return self.order * self.model_time + self.overhead

    def step_size_range(self, system_delay: float, sample_period: float = math.inf) -> tuple[float, float]:
        """Return the (low, high) of h for which Δc ≤ T and h ≤ Δ. Low exceeds high if there is none."""
        high = system_delay + self.control_time + self.step_time
        spare = sample_period - self.control_time
        if math.isinf(sample_period) or (self.step_time == 0 and spare >= 0):
            return self.step_time, high
        return (self.step_time * (sample_period + system_delay) / spare if spare > 0 else math.inf), high

    def delay(self, system_delay: float, sample_period: float = math.inf) -> float:
        """Return Δc in seconds. A scheme outside the feasible range is refused."""
        low, high = self.step_size_range(system_delay, sample_period)
        if self.steps is not None:
            delay = self.steps * self.step_time + self.control_time
        elif self.step_size is not None and self.step_time < self.step_size <= high * (1 + ROUNDING):
            work = self.step_size * self.control_time + system_delay * self.step_time
            delay = work / (self.step_size - self.step_time)
        else:
            delay = math.nan
        if delay <= sample_period * (1 + ROUNDING):
            return min(delay, sample_period)
        scheme = f"step_size={self.step_size}" if self.steps is None else f"steps={self.steps}"
        if low > high * (1 + ROUNDING):
            allowed = f"the range is empty unless sample_period >= {self.control_time + self.step_time:.6g} s"
        else:
            allowed = f"step_size must be in [{low:.6g}, {high:.6g}] s"
            if self.steps is not None:
                most = math.floor((sample_period - self.control_time) / self.step_time + 1e-9)
                allowed += f", that is steps from 1 to {most}"
        raise InputError(
            f"computation_delay: order={self.order} with {scheme} is infeasible for "
            f"system_delay={system_delay:g} and sample_period={sample_period:g}: {allowed}"
        )


KEYS = [field.name for field in dataclasses.fields(ComputationModel)]


def parse_computation(name: str, value: object, clock: Clock) -> float | ComputationModel:
    if states_a_draw(value):
        raise refuse(name, value, "one time or a computation model: what varies between commands is computation_jitter")
    if isinstance(value, Mapping):
        given = {"order": None, **known_keys(f"{name} key", value, KEYS)}
        times = {key: clock.time(key, given[key]) for key in ("step_size", *_TIMES) if given.get(key) is not None}
        return ComputationModel(**given | times)  # type: ignore[arg-type]
    return value if isinstance(value, ComputationModel) else clock.time(name, value)
