"""How a plant follows a reference: its target, its nominal controller and its linear model, as given or designed."""

import collections
import functools
import warnings
import weakref
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from delay_gym.compiling.functions import Origin, RowFunction, SlowFunctionWarning
from delay_gym.compiling.plain import numbers_in
from delay_gym.compiling.tracer.sandbox import leaves, trusted
from delay_gym.compiling.tracer.traced import Traced
from delay_gym.plants.base import Plant
from delay_gym.plants.feedforward import Spectrum, product
from delay_gym.plants.linearisation import Linearisation, closest_to_rest, equilibrium, place
from delay_gym.plants.servo import Servo, Weights
from delay_gym.plants.state_space import StateSpace
from delay_gym.values import Array, InputError

Gains = Mapping[str, ArrayLike]


class Tracking:
    """How a nonlinear plant follows a reference. Arrays have a column per environment, and a reference 4·q rows."""

    def __init__(self, plant: Plant, spectrum: Spectrum, by_outputs: bool, weights: Weights) -> None:
        self.plant = plant
        self._weights = weights
        self._spectrum = spectrum
        self._by_outputs = by_outputs
        # What the dynamics gave near the equilibrium when they were linearised.
        self._slope_then: Array | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "Tracking":
        return self

    @cached_property
    def linearisation(self) -> Linearisation:
        found = self.plant.linearise(*self._level_and_guess(self._spectrum.level))
        self._slope_then = None if self.plant.is_linear else self._slope_near(found)
        return found

    def _level_and_guess(self, levels: tuple[float, ...]) -> tuple[Array, Array]:
        """Return one level for each output, and the state from which its equilibrium is sought."""
        level = np.broadcast_to(levels, self.plant.channels).copy()
        rest = np.concatenate([level, np.zeros(3 * len(level))])[:, None]
        return level, self._stated_target(rest)[:, 0] if self._stated_target else self.plant.output.T @ level

    def _rest_at(self, levels: tuple[float, ...]) -> Array:
        """Return the [x; eta] at which the plant rests at these levels."""
        plant = self.plant
        return equilibrium(plant.dynamics, plant.output, *self._level_and_guess(levels), plant.trim)

    @cached_property
    def _initial_rest(self) -> Array:
        return self._rest_at(self._initial_level)

    @property
    def _initial_level(self) -> tuple[float, ...]:
        return self._spectrum.initial or self._spectrum.level

    @property
    def initial_input(self) -> Array:
        """The eta that holds the level before a step, or else the reference's usual one."""
        return self._initial_rest[self.plant.states :]

    @property
    def resting_input(self) -> Array:
        """The eta that holds the reference's usual level, which for a step is the one after it."""
        return self._rest_at(self._spectrum.level)[self.plant.states :]

    def cautions(self) -> list[str]:
        """Return a warning if the plant cannot rest at the target that it was given."""
        plant = self.plant
        if not plant.own_target or not self._spectrum.settles or plant.may_depend_on_time:
            return []
        level, target = self._level_and_guess(self._spectrum.level)
        eta, slope = closest_to_rest(plant.dynamics, target, plant.trim)
        if not slope.any():
            return []
        return [
            f"the plant cannot rest at its target for the reference {level.tolist()}: at best, {place(target, eta)}, "
            f"dx/dt is {slope.round(6).tolist()}. Errors are measured from it: correct target=, or leave it out"
        ]

    @property
    def system(self) -> StateSpace:
        return self.linearisation.system

    @cached_property
    def servo(self) -> Servo:
        at = self.linearisation
        servo = Servo(at.system, self._spectrum, False, self._weights)
        try:
            servo.check(needs_feedback=True)
        except InputError as error:
            raise InputError(f"in the plant's linearisation {place(at.state, at.input)}, {error}") from error
        return servo

    def is_current(self) -> bool:
        """Return False once a program has changed a number that the dynamics read."""
        then = self._slope_then
        return then is None or np.array_equal(then, self._slope_near(self.linearisation), equal_nan=True)

    def _slope_near(self, at: Linearisation) -> Array:
        near = [each + 1e-3 * np.sin(np.arange(1, len(each) + 1)) for each in (at.state, at.input)]
        return self.plant.dynamics.at_time_zero(np.concatenate(near)[:, None])

    def why_no_linear_model(self) -> str | None:
        try:
            return None if self.servo else ""
        except InputError as error:
            return str(error)

    @cached_property
    def target(self) -> RowFunction:
        """The function from the reference to the state that follows it."""
        if not self._stated_target and (reason := self.why_no_linear_model()):
            raise InputError(f"the plant needs a target=, because {reason}")
        return self._stated_target or self._designed(self._designed_target)

    @property
    def resting_target(self) -> Array:
        """The target at the reference's usual level, as a column."""
        rest = np.zeros((4 * self.plant.channels, 1))
        rest[: self.plant.channels, 0] = self._spectrum.level
        return self.target(rest)

    @cached_property
    def _stated_target(self) -> RowFunction | None:
        plant = self.plant
        leading = plant.states <= 3 * plant.channels and np.array_equal(plant.output, np.eye(*plant.output.shape))
        if plant.own_target or plant.is_linear or not leading or not self._is_chain():
            return plant.own_target
        return self._designed(self._derivatives)

    def _is_chain(self) -> bool:
        """Return whether the states after the tracked ones are their derivatives, wherever the dynamics are defined."""
        plant = self.plant
        q = plant.channels
        x, eta = np.split(
            np.random.default_rng(0).uniform(-0.5, 0.5, (plant.states + plant.inputs, 16)), [plant.states]
        )
        x[:q] += np.reshape(self._spectrum.level, (-1, 1))
        slope = plant.dynamics.at_time_zero(np.vstack([x, eta + plant.trim[:, None]]))
        return not (np.abs(slope[:-q] - x[q:]) > 1e-6).any()

    def _derivatives(self, r: Array) -> Array:
        return r.ravel()[: self.plant.states]

    def _on_reference(self, r: Array) -> Array:
        """Return the [x; eta] that follow the reference on the linearisation, for one state or its symbols."""
        at = self.linearisation
        q = self.plant.channels
        change = self.servo.follower(np.concatenate([r.ravel()[:q] - at.level, r.ravel()[q:]]))
        if self._spectrum.starts_steady:
            change = change + product(self._secant, r.ravel()[:q] - at.level)
        return np.concatenate([at.state, at.input]) + change

    @cached_property
    def _secant(self) -> Array:
        """The matrix that, added to the tangent, makes the line pass through the rest before a step as well."""
        at = self.linearisation
        apart = self._initial_level - at.level
        on_tangent = np.concatenate([at.state, at.input]) + self.servo.series[:, : len(apart)] @ apart
        return np.outer(self._initial_rest - on_tangent, apart) / (apart @ apart or 1.0)

    def _designed_target(self, r: Array) -> Array:
        return self._on_reference(r)[: self.plant.states]

    @trusted
    def _designed_law(self, target: Callable[..., Any], error: Array, r: Array, t: Array, strength: Array) -> Array:
        n = self.plant.states
        wanted = self._on_reference(r)
        apart = error + _vector(target(r)) - wanted[:n]
        return wanted[n:] - strength * product(self.servo.feedback, apart)

    @property
    def _own_origin(self) -> Origin:
        return "fixed"

    @property
    def _law_origin(self) -> Origin:
        """The target's origin, since the law calls the target, which may be the user's."""
        return self.target.origin

    def _designed(self, source: Callable[..., Array]) -> RowFunction:
        plant = self.plant
        return RowFunction("the plant's target", source, [plant.reference_shape], plant.states, (), self._own_origin)

    def lacks_law(self) -> str | None:
        """Return what the plant needs in order to have a nominal controller, if it has none."""
        reason = None if self.plant.own_law else self.why_no_linear_model()
        return reason and f"a nominal controller: pass controller= to Plant, because {reason}"

    @cached_property
    def law_function(self) -> RowFunction:
        if need := self.lacks_law():
            raise InputError(f"the plant needs {need}")
        plant = self.plant
        if plant.own_law:
            return plant.own_law
        law = functools.partial(self._designed_law, self.target.plain.source)
        shapes = [(plant.states,), plant.reference_shape, ()]
        # The user's target has been warned of, if it is slow.
        with warnings.catch_warnings(action="ignore", category=SlowFunctionWarning):
            return RowFunction("the plant's controller", law, shapes, plant.inputs, plant.gains, self._law_origin)

    def law(self, error: Array, reference: Array, time: Array, gains: Gains) -> Array:
        """Return η̄, the command of the nominal controller."""
        return self.law_function(error, reference, time, **gains)

    def law_rate(self, error: Array, eta: Array, reference: Array, time: Array, gains: Gains) -> Array:
        """Return the law's total derivative along the plant's motion under `eta`."""
        plant = self.plant
        if plant.own_law_rate:
            return plant.own_law_rate(error, eta, reference, time, **gains)
        state = error + self.target(reference)
        slope = plant.dynamics(state, eta, time)
        return self.law_rate_along(
            lambda lead, later: plant.difference(state + lead * slope, self.target(later)), reference, time, gains
        )

    def law_rate_along(
        self, error_after: Callable[[float, Array], Array], reference: Array, time: Array, gains: Gains
    ) -> Array:
        """Return the law's derivative along a motion.

        `error_after` gives the error a little later, from that time and the reference then.
        """
        reference_slope = np.vstack([reference[self.plant.channels :], self.fourth_derivative(reference)])

        def law_after(lead: float) -> Array:
            later = reference + lead * reference_slope
            return self.law(error_after(lead, later), later, time + lead, gains)

        return (law_after(1e-6) - law_after(-1e-6)) / 2e-6

    def fourth_derivative(self, reference: Array) -> Array:
        """Return the reference's fourth derivative, which is taken as 0 unless the feed-forward knows better."""
        if self._uses_servo:
            return self.servo.follower.fourth_derivative(reference)
        return np.zeros_like(reference[: self.plant.channels])

    @property
    def _uses_servo(self) -> bool:
        return not self.plant.own_law


class LinearTracking(Tracking):
    """How a linear plant follows a reference. What is designed has no offsets, and can take a whole batch."""

    @cached_property
    def servo(self) -> Servo:
        if self._uses_servo:
            return Servo(self.system, self._spectrum, self._by_outputs, self._weights)
        return Servo(self.system, Spectrum(), False)

    def _rest_at(self, levels: tuple[float, ...]) -> Array:
        q = self.plant.channels
        return self.servo.series[:, :q] @ np.broadcast_to(levels, q)

    @property
    def _uses_servo(self) -> bool:
        return not (self.plant.own_target and self.plant.own_law)

    @property
    def _own_origin(self) -> Origin:
        return self.plant.dynamics.function.origin

    _law_origin = _own_origin

    def _follow(self, rows: slice, r: Array) -> Array:
        q = self.plant.channels
        return self.servo.follower.part(rows)(r if q == 1 else r.reshape(4 * q, *r.shape[2:]))

    def _designed_target(self, r: Array) -> Array:
        return self._follow(slice(self.plant.states), r)

    def _designed_law(self, target: Callable[..., Any], error: Array, r: Array, t: Array, strength: Array) -> Array:
        return self._follow(slice(self.plant.states, None), r) - strength * product(self.servo.feedback, error)


def _vector(returned: Any) -> Any:
    parts = leaves(returned)
    return np.hstack([np.ravel(part) if isinstance(part, Traced) else numbers_in("the target", part) for part in parts])


# Equal settings share one design, for as long as anything uses it and a while longer.
_IN_USE: "weakref.WeakValueDictionary[object, Tracking]" = weakref.WeakValueDictionary()
_RECENT: collections.deque[Tracking] = collections.deque(maxlen=32)


def tracking_for(plant: Plant, spectrum: Spectrum, by_outputs: bool, weights: Weights = None) -> Tracking:
    tracking = _IN_USE.get(key := (plant, spectrum, by_outputs, weights))
    if tracking is None or not tracking.is_current():
        tracking = _IN_USE[key] = (LinearTracking if plant.is_linear else Tracking)(*key)
        _RECENT.append(tracking)
    return tracking
