"""A plant ẋ = A·x + B·η, which is advanced exactly."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from delay_gym import limits
from delay_gym.compiling.functions import Bound, Origin
from delay_gym.compiling.routines import Routine
from delay_gym.plants import realisation
from delay_gym.plants.base import Plant
from delay_gym.plants.feedforward import Complex, Cubic, Spectrum, Tone, product
from delay_gym.plants.regulator import Regulator
from delay_gym.plants.transitions import Transitions
from delay_gym.values import Array, InputError

if TYPE_CHECKING:
    from delay_gym.plants.flows.motion import Motion

# With more states, NumPy on whole batches costs less than compiling would.
_MOST_TRACED_STATES = 40


class LinearPlant(Plant):
    """`LinearPlant(A, B)`, or of a state space or transfer function, with the keyword arguments of `Plant`.

    The outputs C·x follow the reference: the first m rows of C, or the states in `tracked`, or the first m states.
    Either keyword replaces a system's own C. By default the target and the feed-forward solve the regulator
    equations, and the controller adds continuous LQR feedback, scaled by its gain `strength`.
    """

    def __init__(self, A: Any, B: Any = None, C: Any = None, **keywords: Any) -> None:
        if C is not None and "tracked" in keywords:
            raise InputError(
                f"give either C or tracked={keywords['tracked']}, not both: each says what the outputs are"
            )
        if B is None:
            A, B, own_outputs = realisation.matrices_of(A)
            C = own_outputs if C is None and "tracked" not in keywords else C
        self.A, self.B = realisation.matrix("A", A), realisation.matrix("B", B)
        states = len(self.A)
        if self.B.shape == (1, states):
            self.B = self.B.T
        if self.A.shape != (states, states) or len(self.B) != states:
            raise InputError(f"A must be n×n and B n×m, but their shapes are {self.A.shape} and {self.B.shape}")
        self._C = None if C is None else realisation.matrix("C", C)[: self.B.shape[1]]
        if self._C is not None and self._C.shape[1] != states:
            raise InputError(f"C must have {states} columns, but its shape is {self._C.shape}")
        self._by_outputs = self._adapted = False
        self._follower: Cubic | Tone | None = None
        self._keywords = keywords
        self._build()

    def _build(self) -> None:
        own: dict[str, Any] = {"tracked": list(range(min(self.B.shape))), "target": self._regulated_state}
        if self._keywords.get("controller") is None:
            own |= {"controller": self._regulating_law, "gains": {"strength": 1.0}}
        given = {key: value for key, value in self._keywords.items() if key != "controller" or value is not None}
        super().__init__(self._slope, len(self.A), self.B.shape[1], **(own | given))
        if "target" not in given or "controller" not in given:
            # Now, so that a plant that cannot be regulated is refused at once.
            self._follower = self._follower or Cubic(self.regulator.series)
        if "controller" not in given:
            self.feedback = self._design_feedback()

    def _origin(self, function: object) -> Origin:
        if getattr(function, "__self__", None) is not self:
            return "user"
        return "fixed" if self.states <= _MOST_TRACED_STATES else "batched"

    def _output_matrix(self, tracked: object) -> Array:
        return super()._output_matrix(tracked) if self._C is None else self._C

    def _slope(self, x: Array, eta: Array, t: Array) -> Array:
        return product(np.hstack([self.A, self.B]), [*x, *eta])

    def _rows(self, r: Array) -> Array:
        return r if self.channels == 1 else r.reshape(4 * self.channels, *r.shape[2:])

    def _regulated_state(self, r: Array) -> Array:
        return self.follower.part(slice(self.states))(self._rows(r))

    def _regulating_law(self, error: Array, r: Array, t: Array, strength: Array) -> Array:
        ahead = self.follower.part(slice(self.states, None))(self._rows(r))
        return ahead - strength * product(self.feedback, error)

    def _design_feedback(self) -> Array:
        from scipy.linalg import solve_continuous_are

        A, B, weight, effort, scale = self.A, self.B, np.eye(self.states), 1.0, np.ones(self.states)
        if self._by_outputs:
            scale = self.state_scale  # type: ignore[assignment]
            A, B, C = A * scale / scale[:, None], B / scale[:, None], self.output * scale
            stable = np.linalg.eigvals(A).real.max() < -1e-9 * self.transitions.norm
            # A loop gain near 1 in any units, which leaves room for delay.
            weight, effort = C.T @ C, np.linalg.norm(C @ np.linalg.solve(A, B), 2) ** 2 if stable else 1.0
        try:
            return B.T @ solve_continuous_are(A, B, weight / effort, np.eye(self.inputs)) / scale
        except (np.linalg.LinAlgError, ValueError) as error:
            raise InputError("the plant's (A, B) cannot be stabilised") from error

    # The members below serve the two packages.

    @property
    def follows_by_series(self) -> bool:
        """Whether the Taylor series in the reference's derivatives is all that the feed-forward needs."""
        return not self._adapted

    @property
    def has_own_start_error(self) -> bool:
        return "start_error" in self._keywords

    @property
    def follower(self) -> Cubic | Tone:
        """From the reference's rows to [x; η] on it."""
        return self._follower or Cubic(self.regulator.series)

    @cached_property
    def regulator(self) -> Regulator:
        return Regulator(self.A, self.B, self.output, self._by_outputs)

    @cached_property
    def transitions(self) -> Transitions:
        return Transitions(self.A, self.B)

    @cached_property
    def state_scale(self) -> Array:
        """How far each state moves for outputs that move by 1, at the plant's own speeds."""
        speeds = np.abs(np.linalg.eigvals(self.A))
        speeds = speeds[speeds > 1e-9 * speeds.max()] if speeds.any() else [1.0]
        # Off the axis, where a pole may lie.
        points = np.exp(np.mean(np.log(speeds)) + 1.4j) * np.array([0.2, 1.0, 3.0])
        moved = np.hstack([np.linalg.solve(point * np.eye(self.states) - self.A, self.B) for point in points])
        sizes = np.linalg.norm(moved, axis=1) / (np.linalg.norm(self.output @ moved) or 1.0)
        return np.where(sizes > 0, sizes, 1.0)

    def input_response(self, omega: float) -> Complex:
        """The η that makes each output exp(jωt)."""
        return self.regulator.response(omega)[self.states :]

    def suited_to(self, spectrum: Spectrum, by_outputs: bool) -> "LinearPlant":
        if "target" in self._keywords and self._keywords.get("controller") is not None:
            return self
        if (key := (spectrum.frequencies, spectrum.weights, spectrum.one_tone, by_outputs)) not in self._variants:
            regulator = Regulator(self.A, self.B, self.output, by_outputs)
            variant, follower = self, regulator.following(spectrum)
            if follower is not None or by_outputs:
                variant = copy.copy(self)
                variant._by_outputs, variant._follower, variant.regulator = by_outputs, follower, regulator
                variant._adapted = True
                variant._build()
            self._variants[key] = variant
        return self._variants[key]  # type: ignore[return-value]

    def definition(self) -> list[object]:
        own = [each for each in self._given_functions if each and each.origin == "user"]
        return [self.A, self.B, own, self.has_own_start_error, *super().definition()[2:]]

    def fourth_derivative(self, reference: Array) -> Array:
        return (self._follower or super()).fourth_derivative(reference)  # type: ignore[union-attr]

    def flow_routine(self, motion: "Motion") -> tuple[Routine, list[Bound]]:
        from delay_gym.plants.flows.exponential import exponential_flow

        return exponential_flow(self.transitions, motion), []

    def flow(
        self,
        state: Array,
        command: Array,
        length: ArrayLike,
        rate: Array,
        gain: ArrayLike,
        force: ArrayLike,
        time: Array,
    ) -> Array:
        columns = np.vstack([state, command, np.broadcast_to(force, command.shape)])
        matrices, far = self.transitions(length, rate, gain), limits.MAGNITUDE**4
        moved = product(matrices[0], columns) if len(matrices) == 1 else np.einsum("bij,jb->ib", matrices, columns)
        return np.clip(moved, -far, far)

    def propagator(self, plan: list[tuple[int, float]], rate: Array, gain: float, ages: int) -> Array:
        """The matrix from [x; η; the `ages` latest commands, newest first; force] to [x; η] after `plan`."""
        size, m = self.states + self.inputs, self.inputs
        total = np.eye(size, size + (ages + 1) * m)
        pieces = {length: self.transitions(length, rate, gain)[0] for length in {length for _, length in plan}}
        later = np.eye(size)
        for age, length in reversed(plan):
            effect = later @ pieces[length]
            total[:, size + age * m : size + (age + 1) * m] += effect[:, size : size + m]
            total[:, -m:] += effect[:, -m:]
            later = effect[:, :size]
        total[:, :size] = later
        return total
