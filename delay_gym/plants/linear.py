"""The description of a plant ẋ = A·x + B·η, which is advanced exactly."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.functions import Origin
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

    By default the target x* and the feed-forward eta* solve the regulator equations, ẋ* = A·x* + B·eta* and C·x* = r:
    they are the motion whose outputs equal the reference r, and the input that keeps it up. The nominal controller
    adds continuous LQR feedback on x − x*, scaled by its gain `strength`.

    Args:
        A: the n×n matrix, in 1/s. Or, with B left out, a strictly proper state space or transfer function of
            python-control or SciPy, or a dict with "A", "B" and "C", or with "num" and "den".
        B: the n×m matrix.
        C: its first m rows are the outputs. By default a system's own C, or else the first m states.
        keywords: those of `Plant`. `tracked` replaces C.
    """

    is_linear = True

    def __init__(self, A: Any, B: Any = None, C: Any = None, **keywords: Any) -> None:
        if C is not None and "tracked" in keywords:
            raise InputError(
                f"give either C or tracked={keywords['tracked']}, not both: each says what the outputs are"
            )
        if B is None:
            A, B, own_outputs = realisation.matrices_of(A)
            C = own_outputs if C is None and "tracked" not in keywords else C
        self.A = realisation.matrix("A", A)
        self.B = realisation.matrix("B", B)
        states = len(self.A)
        if self.B.shape == (1, states):
            self.B = self.B.T
        if self.A.shape != (states, states) or len(self.B) != states:
            raise InputError(f"A must be n×n and B n×m, but their shapes are {self.A.shape} and {self.B.shape}")
        self._C = None if C is None else realisation.matrix("C", C)[: self.B.shape[1]]
        if self._C is not None and self._C.shape[1] != states:
            raise InputError(f"C must have {states} columns, but its shape is {self._C.shape}")
        keywords.setdefault("tracked", list(range(min(self.B.shape))))
        super().__init__(self._slope, states, self.B.shape[1], **keywords)
        self._system = StateSpace(self.A, self.B, self.output)
        if not (self.own_target and self.own_law):
            Servo(self._system, Spectrum(), False).check(needs_feedback=not self.own_law)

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

        return exponential_flow(self._system.transitions, motion)

    def make_flow(self) -> Callable[..., Array]:
        return self._system.flow

    def definition(self) -> list[object]:
        own = [each for each in (self.own_target, self.own_law, self.own_law_rate) if each and each.origin != "fixed"]
        return [self.A, self.B, own, *super().definition()[2:]]
