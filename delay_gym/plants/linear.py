"""The description of a plant ẋ = A·x + B·η, which is advanced exactly."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.functions import Origin
from delay_gym.plants import dead_time as dead_times
from delay_gym.plants import realisation
from delay_gym.plants.base import Plant
from delay_gym.plants.feedforward import Spectrum, product
from delay_gym.plants.linearisation import Linearisation
from delay_gym.plants.servo import Servo
from delay_gym.plants.state_space import StateSpace
from delay_gym.values import Array, InputError

if TYPE_CHECKING:
    from delay_gym.plants.flows.motion import Motion

# With more states, NumPy on whole batches costs less than compiling would.
_MOST_TRACED_STATES = 40


class LinearPlant(Plant):
    """A linear system ẋ = A·x + B·eta in continuous time, whose outputs y = C·x follow the reference.

    The setting `plant` takes a transfer function or a state space directly, so you need this class only to add a
    `dead_time` to one, or the keyword arguments of `Plant`. The plant is advanced by the matrix exponential.

    By default the target and the feed-forward solve the regulator equations: they are the motion whose outputs equal
    the reference, and the input that keeps it up. They are exact for a sine and for a constant. For any other reference
    they are a best fit from r and its three derivatives, over the frequencies that the reference contains. The default
    controller adds continuous LQR feedback, whose weights follow the cost, times its gain `strength`.

    Args:
        A: the n×n matrix, in 1/s. Or, with B left out, a strictly proper state space or transfer function of
            python-control or SciPy, or a dict with "A", "B" and "C", or with "num" and "den".
        B: the n×m matrix.
        C: y = C·x is what the sensors give, and its first m rows follow the reference. By default a system's own C.
            Without one, all states are measured and the first m follow the reference.
        dead_time: seconds from each input (column) to each output (row), on top of the link; or one time for all.
            If an input has several dead times, the plant gets new states, and `info["state"]` ends in one actuator
            output for each of those times. Give such a plant by its outputs alone. Outputs that share an unstable pole
            must have the same dead times.
        **keywords: those of `Plant`, except `parameters`. `tracked` chooses other states to follow the reference.

    Example:
        >>> import gymnasium as gym
        >>> from delay_gym import LinearPlant
        >>> tank = LinearPlant({"num": [2], "den": [120, 1]}, dead_time=30, defaults={"sample_period": 1})
        >>> env = gym.make("DelayedPlant-v2", plant=tank, duration=900, reference="step")
        >>> env.unwrapped.settings.steps
        900
    """

    is_linear = True

    def __init__(self, A: Any, B: Any = None, C: Any = None, *, dead_time: Any = None, **keywords: Any) -> None:
        if C is not None and "tracked" in keywords:
            raise InputError(
                f"give either C or tracked={keywords['tracked']}, not both: each says what the outputs are"
            )
        if keywords.get("parameters"):
            raise InputError("a LinearPlant has no parameters: write its equations as a Plant, or draw the gain")
        if B is None:
            dead_time = A.get("dead_time") if dead_time is None and isinstance(A, Mapping) else dead_time
            A, B, own_outputs = realisation.matrices_of(A)
            C = own_outputs if C is None else C
        A, B, C = _checked(A, B, C)
        inputs = B.shape[1]
        paths = dead_times.Paths(A, B, C, tuple(range(inputs)), (0.0,) * inputs)
        if dead_time is not None:
            paths = _with_dead_time(A, B, C, dead_time, keywords)
        self.A = paths.A
        # What is designed without regard to delay sees the paths of an input as one.
        self.B = paths.B @ np.eye(inputs)[list(paths.inputs)]
        self._sensors = paths.C
        self._C = None if C is None or "tracked" in keywords else paths.C[:inputs]
        keywords.setdefault("tracked", list(range(min(B.shape))))
        super().__init__(self._slope, len(self.A), inputs, **keywords)
        self.path_inputs = paths.inputs
        self.dead_times = paths.dead_times
        self._system = self.path_system = StateSpace(self.A, self.B, self.output)
        if self.paths > inputs:
            self.path_system = StateSpace(self.A, paths.B, self.output, paths.inputs)
        if not (self.own_target and self.own_law):
            self._check_servo()

    def _check_servo(self) -> None:
        try:
            Servo(self._system, Spectrum(), False).check(needs_feedback=not self.own_law)
        except InputError as error:
            if self.paths > self.inputs:
                raise InputError(
                    f"{error}. Outputs that share an unstable pole or an integrator must have the same dead times: "
                    'give their difference as measurement_delay={"per_output": [...]}'
                ) from error
            raise

    @property
    def sensor_matrix(self) -> Array:
        return super().sensor_matrix if self._sensors is None else self._sensors

    def _origin(self, function: object) -> Origin:
        if function != self._slope:
            return self.users_origin
        return "fixed" if self.states <= _MOST_TRACED_STATES else "batched"

    def _output_matrix(self, tracked: object) -> Array:
        return super()._output_matrix(tracked) if self._C is None else self._C

    def _slope(self, x: Array, eta: Array, t: Array) -> Array:
        return product(np.hstack([self.A, self.B]), np.concatenate([x, eta]))

    def linearise(self, level: Array, guess: Array) -> Linearisation:
        return Linearisation(self._system, np.zeros(self.states), np.zeros(self.inputs), np.zeros(self.channels))

    def flow_callback(self, motion: "Motion") -> Callback:
        from delay_gym.plants.flows.exponential import exponential_flow

        return exponential_flow(self.path_system.transitions, motion)

    def make_flow(self) -> Callable[..., Array]:
        return self._system.flow

    def definition(self) -> list[object]:
        own = [each for each in (self.own_target, self.own_law, self.own_law_rate) if each and each.origin != "fixed"]
        return [self.A, self.path_system.B, own, *super().definition()[2:], self.sensor_matrix, self.dead_times]


def _checked(A: Any, B: Any, C: Any) -> tuple[Array, Array, Any]:
    A, B = realisation.matrix("A", A), realisation.matrix("B", B)
    states = len(A)
    B = B.T if B.shape == (1, states) else B
    if A.shape != (states, states) or len(B) != states:
        raise InputError(f"A must be n×n and B n×m, but their shapes are {A.shape} and {B.shape}")
    if C is not None and (C := realisation.matrix("C", C)).shape[1] != states:
        raise InputError(f"C must have {states} columns, but its shape is {C.shape}")
    return A, B, C


def _with_dead_time(A: Array, B: Array, C: Any, dead_time: Any, keywords: Mapping[str, Any]) -> dead_times.Paths:
    outputs = np.eye(len(A)) if C is None else C
    paths = dead_times.paths(A, B, outputs, dead_times.table(dead_time, len(outputs), B.shape[1]))
    if len(paths.inputs) == B.shape[1]:
        return paths._replace(C=C)
    of_states = ["tracked", "output", "target", "controller", "angles", "outline"]
    of_states += ["start_error"] * bool(np.ndim(keywords.get("start_error", 0)))
    if clash := next((name for name in of_states if name in keywords), "a missing C" * (C is None)):
        raise InputError(
            f"dead_time={dead_time} differs between outputs, so the plant gets new states, which does not go with "
            f"{clash}: give the plant by its outputs alone"
        )
    return paths
