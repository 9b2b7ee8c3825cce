"""A plant ẋ = f(x, η, t) and the controller that would stabilise it without delay."""

import copy
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from delay_gym import values
from delay_gym.compiling.functions import Bound, Origin, RowFunction
from delay_gym.compiling.routines import Routine
from delay_gym.plants.feedforward import Spectrum
from delay_gym.values import Array, FrozenDict, InputError

if TYPE_CHECKING:
    from delay_gym.plants.flows.alone import Mover
    from delay_gym.plants.flows.motion import Motion
    from delay_gym.plants.linearisation import Linearisation

_MOST_STATES = 200
_MOST_MOVERS = 16
Gains = Mapping[str, ArrayLike]


class Plant:
    """Your own system, in plain NumPy. Give it to `gym.make("delay_gym:DelayedPlant-v1", plant=...)`.

    Write each function for one state. It is compiled if it has no Python branch on a value and calls no other
    library. `r[k]` is the reference's k-th derivative, k ≤ 3: a number, or one per tracked state.

    Args:
        dynamics: f(x, eta, t) -> ẋ. `eta` is what acts on the plant: gain·η plus the disturbance.
        states: n, the size of x.
        inputs: m, the size of eta.
        controller: η̄(error, r, t, **gains) -> the eta that would stabilise the undelayed plant. By default
            an LQR on the plant's linearisation.
        gains: the controller's keyword arguments and their defaults. They can be set and tuned.
        controller_rate: dη̄/dt(error, eta, r, t, **gains). By default it is taken numerically.
        tracked: the states that follow the reference. `max_error` and the rmse use their distance from it.
        target: r -> the state that follows the reference exactly. By default [r[0], r[1], ...] cut to n, if
            the first states are tracked and that is long enough; otherwise the linearisation's.
        trim: the eta that holds the plant at rest: the command of action 0, and the one held at the start.
        start_error: episodes start within ± this of the target, per state.
        defaults: settings that suit this plant, such as `sample_period`.
        outline: x -> the (horizontal, vertical) corners of a line that depicts the plant in rendered frames.
        angles: the states whose error is taken modulo 2π.
    """

    def __init__(
        self,
        dynamics: Callable[..., Any],
        states: int,
        inputs: int = 1,
        *,
        controller: Callable[..., Any] | None = None,
        gains: Mapping[str, float] | None = None,
        controller_rate: Callable[..., Any] | None = None,
        tracked: Sequence[int] = (0,),
        target: Callable[..., Any] | None = None,
        trim: float | Sequence[float] = 0.0,
        start_error: float | Sequence[float] = 0.5,
        defaults: Mapping[str, Any] | None = None,
        outline: Callable[[Array], Any] | None = None,
        angles: Sequence[int] = (),
    ) -> None:
        self.states = n = values.whole("states", states, 1, _MOST_STATES)
        self.inputs = m = values.whole("inputs", inputs, 1, _MOST_STATES)
        self.output = self._output_matrix(tracked)
        self.channels = len(self.output)
        self.angles = self._indices("angles", angles, least=0)
        self.trim = np.array(values.one_each("trim", trim, m))
        self.start_error = np.array(values.one_each("start_error", start_error, n, low=0))
        self.gains = FrozenDict({name: values.number(name, gain) for name, gain in (gains or {}).items()})
        self.defaults = FrozenDict(defaults or {})
        self.outline = outline
        self._variants: dict[object, Plant] = {}
        self._movers: dict[object, Mover] = {}
        self._spectrum = Spectrum()
        self._linear: Linearisation | None = None
        self._r_shape = (4,) if self.channels == 1 else (4, self.channels)
        self._target_source = target
        if target is None and n <= 3 * self.channels and np.array_equal(self.output, np.eye(self.channels, n)):
            self._target_source = self._derivatives
        self.dynamics = self._function("dynamics", dynamics, [(n,), (m,), ()], n)
        self._target = self._target_source and self._function("target", self._target_source, [self._r_shape], n)
        self._controller = None if controller is None else self._law_function(controller)
        self._controller_rate = controller_rate and self._function(
            "controller_rate", controller_rate, [(n,), (m,), self._r_shape, ()], m, dict(self.gains)
        )
        self.has_own_controller = controller is not None
        self._given_functions = [self._target, self._controller, self._controller_rate]

    def __deepcopy__(self, memo: dict[int, object]) -> "Plant":
        return self

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_movers": {}}

    def _function(
        self,
        name: str,
        function: Callable[..., Any],
        shapes: list[tuple[int, ...]],
        rows: int,
        gains: dict[str, float] | None = None,
    ) -> RowFunction:
        origin = "fixed" if function == self._derivatives else self._origin(function)
        return RowFunction(f"the plant's {name}", function, shapes, rows, gains, origin)

    def _law_function(self, law: Callable[..., Any]) -> RowFunction:
        return self._function("controller", law, [(self.states,), self._r_shape, ()], self.inputs, dict(self.gains))

    def _origin(self, function: object) -> Origin:
        return "user"

    def _derivatives(self, r: Array) -> Array:
        return r.ravel()[: self.states]

    def _indices(self, name: str, given: Any, least: int) -> list[int]:
        if not values.is_sequence(given) or len(given) < least:
            raise values.refuse(name, given, "a list of indices into the state")
        return [values.whole(name, index, 0, self.states - 1) for index in given]

    def _output_matrix(self, tracked: object) -> Array:
        return np.eye(self.states)[self._indices("tracked", tracked, least=1)]

    # The members below serve the two packages. Arrays have one column per slot; a reference has 4·q rows.

    def suited_to(self, spectrum: Spectrum, by_outputs: bool) -> "Plant":
        """The plant with the default target, controller and linearisation that fit this reference."""
        known = self._variants.get(spectrum)
        if known is None or (known._linear and not known._linear.holds_for(known)):
            variant = copy.copy(self)
            variant._spectrum, variant._variants, variant._linear = spectrum, {}, None
            if not self.has_own_controller:
                variant.gains = FrozenDict(strength=1.0)
            self._variants[spectrum] = variant
        return self._variants[spectrum]

    @property
    def linearisation(self) -> "Linearisation":
        from delay_gym.plants.linearisation import linearise

        level = np.full((self.channels, 1), self._spectrum.level)
        if self._linear is None or not self._linear.holds_for(self):
            rest = np.vstack([level, np.zeros((3 * self.channels, 1))])
            guess = self.target(rest) if self._target_source else self.output.T @ level
            self._linear = linearise(self, self._spectrum, guess[:, 0])
            self._controller = self._controller if self.has_own_controller else None
        return self._linear

    @property
    def target_function(self) -> RowFunction:
        if not self._target:
            try:
                source = self.linearisation.target
            except InputError as error:
                raise InputError(f"the plant needs a target=, because {error}") from error
            self._target = RowFunction("the plant's target", source, [self._r_shape], self.states, origin="fixed")
        return self._target

    def lacks_controller(self) -> str | None:
        """Why there is no nominal controller, if there is none."""
        from delay_gym.plants.linearisation import LinearLaw

        if self.has_own_controller:
            return None
        try:
            linear = self.linearisation
        except InputError as error:
            return f"a nominal controller: pass controller= to Plant, because {error}"
        if self._controller is None:
            law, shapes = LinearLaw(linear, self._target_source or linear.target), [(self.states,), self._r_shape, ()]
            self._controller = RowFunction(
                "the plant's controller", law, shapes, self.inputs, {"strength": 1.0}, "fixed"
            )
        return None

    @property
    def law_operations(self) -> int:
        self.lacks_controller()
        return self._controller.operations if self._controller else 0

    def target(self, reference: Array) -> Array:
        return self.target_function(reference)

    def difference(self, state: Array, target: Array) -> Array:
        """With angles taken the short way round."""
        error = state - target
        if self.angles:
            error[self.angles] -= 2 * math.pi * np.rint(error[self.angles] / (2 * math.pi))
        return error

    def law(self, error: Array, reference: Array, time: Array, gains: Gains) -> Array:
        if self._controller is None and (need := self.lacks_controller()):
            raise InputError(f"the plant needs {need}")
        assert self._controller is not None
        return self._controller(error, reference, time, **gains)

    def law_rate(self, error: Array, eta: Array, reference: Array, time: Array, gains: Gains) -> Array:
        """The law's total derivative along the plant's motion under `eta`."""
        if self._controller_rate:
            return self._controller_rate(error, eta, reference, time, **gains)
        state = error + self.target(reference)
        slope = self.dynamics(state, eta, time)
        return self.law_rate_along(
            lambda lead, moved: self.difference(state + lead * slope, self.target(moved)), reference, time, gains
        )

    def law_rate_along(
        self, error_after: Callable[[float, Array], Array], reference: Array, time: Array, gains: Gains
    ) -> Array:
        """`error_after` gives the error a little later, from that time and the reference then."""
        reference_slope, step = np.vstack([reference[self.channels :], self.fourth_derivative(reference)]), 1e-6

        def law_after(lead: float) -> Array:
            moved = reference + lead * reference_slope
            return self.law(error_after(lead, moved), moved, time + lead, gains)

        return (law_after(step) - law_after(-step)) / (2 * step)

    def fourth_derivative(self, reference: Array) -> Array:
        """It is not observed, and counts as 0 unless the feed-forward knows better."""
        if self._linear is not None and not self.has_own_controller:
            return self._linear.model.fourth_derivative(reference)
        return np.zeros_like(reference[: self.channels])

    @property
    def _error_floor(self) -> Array:
        return np.where(self.start_error > 0, np.minimum(4 * self.start_error, 1.0), 1.0)

    def flow_routine(self, motion: "Motion") -> tuple[Routine, list[Bound]]:
        """What moves `motion` through a piece, and the user's functions that it calls."""
        from delay_gym.plants.flows.solver import solver_flow

        routine, dynamics = solver_flow(self.dynamics, self._error_floor, motion)
        return routine, [dynamics]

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
        """[x; η] after `length` seconds under a held command."""
        longest = 2.0 ** math.ceil(math.log2(float(np.max(length)) or 1))
        return self.mover(state.shape[1], longest, math.inf)(state, command, length, rate, gain, force, time)

    def mover(self, slots: int, longest: float, fastest_rate: float) -> "Mover":
        """`flow` for many calls, each slot with a length and a rate of its own, up to these."""
        from delay_gym.plants.flows.alone import Mover

        room = 1 << (slots - 1).bit_length()
        if (key := (threading.get_ident(), room, longest, fastest_rate)) not in self._movers:
            self._movers = {} if len(self._movers) >= _MOST_MOVERS else self._movers
            self._movers[key] = Mover(self.flow_routine, (self.states, self.inputs, room), longest, fastest_rate)
        return self._movers[key]

    def definition(self) -> list[object]:
        """All that a result on this plant depends on."""
        functions = self.dynamics, self._given_functions
        return [*functions, self.output, self.angles, self.trim, self.start_error, self.gains, self.defaults]
