"""A plant ẋ = f(x, η, t) and the controller that would stabilise it without delay."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from delay_gym import values
from delay_gym.plants.batching import Batched
from delay_gym.values import Array, FrozenDict, InputError

_MOST_STATES = 200


class Plant:
    """Your own system, in plain NumPy. Give it to `gym.make("delay_gym:DelayedPlant-v0", plant=...)`.

    Write each function for one state; it is called on batches, with the batch as a last axis, if that gives
    the same results. `r[k]` is the reference's k-th derivative, k ≤ 3: a number, or one per tracked state.

    Args:
        dynamics: f(x, eta, t) -> ẋ. `eta` is what acts on the plant: gain·η plus the disturbance.
        states: n, the size of x.
        inputs: m, the size of eta.
        controller: η̄(error, r, t, **gains) -> the eta that would stabilise the undelayed plant.
        gains: the controller's keyword arguments and their defaults. They can be set and tuned.
        controller_rate: dη̄/dt(error, eta, r, t, **gains). By default it is taken numerically.
        tracked: the states that follow the reference. `max_error` and the rmse use their distance from it.
        target: r -> the state that follows the reference exactly. By default [r[0], r[1], ...] cut to n.
        trim: the eta that holds the plant at rest: the command of action 0, and the one held at the start.
        start_error: episodes start within ± this of the target, per state.
        defaults: settings that suit this plant, such as `sample_period`.
        outline: x -> the (horizontal, vertical) corners of a line that depicts the plant in rendered frames.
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
    ) -> None:
        self.states = values.whole("states", states, 1, _MOST_STATES)
        self.inputs = values.whole("inputs", inputs, 1, _MOST_STATES)
        self.output = self._output_matrix(tracked)
        self.channels = len(self.output)
        self.trim = np.array(values.one_each("trim", trim, self.inputs))
        self.start_error = np.array(values.one_each("start_error", start_error, self.states, low=0))
        self.gains = FrozenDict({name: values.number(name, gain) for name, gain in (gains or {}).items()})
        self.defaults = FrozenDict(defaults or {})
        self.outline = outline
        if target is None and self.states > 3 * self.channels:
            raise InputError(f"a plant with {self.states} states, {self.channels} of them tracked, needs a target")
        if target is None and not np.array_equal(self.output, np.eye(self.channels, self.states)):
            raise InputError(f"tracked={tracked} needs a target: the default one tracks the first states")

        # A size that no other axis has, so that a mix-up of axes cannot go unnoticed.
        batch, draw = self.states + self.inputs + 5, np.random.default_rng(0).uniform
        x, eta, t = draw(0.1, 0.4, (self.states, batch)), draw(0.1, 0.4, (self.inputs, batch)), draw(0, 1, batch)
        r = self._by_order(draw(0.1, 0.4, (4 * self.channels, batch)))
        probe_gains = {name: gain * draw(0.9, 1.1, batch) for name, gain in self.gains.items()}
        self.dynamics = Batched("dynamics", dynamics, self.states, x, eta, t)
        self._target = None if target is None else Batched("target", target, self.states, r)
        self._controller = self._controller_rate = None
        if controller is not None:
            self._controller = Batched("controller", controller, self.inputs, x, r, t, **probe_gains)
        if controller_rate is not None:
            self._controller_rate = Batched(
                "controller_rate", controller_rate, self.inputs, x, eta, r, t, **probe_gains
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Plant":
        return self

    # The methods below serve the two packages. Arrays have one column per slot; a reference has 4·q rows.

    def _output_matrix(self, tracked: Any) -> Array:
        if not values.is_sequence(tracked) or not len(tracked):
            raise values.refuse("tracked", tracked, "a list of indices into the state")
        return np.eye(self.states)[[values.whole("tracked", index, 0, self.states - 1) for index in tracked]]

    @property
    def has_controller(self) -> bool:
        return self._controller is not None

    def _by_order(self, reference: Array) -> Array:
        return reference if self.channels == 1 else reference.reshape(4, self.channels, -1)

    def target(self, reference: Array) -> Array:
        return reference[: self.states] if self._target is None else self._target(self._by_order(reference))

    def law(self, error: Array, reference: Array, time: Array, gains: Mapping[str, Any]) -> Array:
        if self._controller is None:
            raise InputError("the plant has no nominal controller: pass controller= to Plant")
        return self._controller(error, self._by_order(reference), time, **gains)

    def law_rate(self, error: Array, eta: Array, reference: Array, time: Array, gains: Mapping[str, Any]) -> Array:
        """The law's total derivative along the plant's motion under `eta`."""
        if self._controller_rate is not None:
            return self._controller_rate(error, eta, self._by_order(reference), time, **gains)
        state = error + self.target(reference)
        slope = self.dynamics(state, eta, time)
        # The fourth derivative of r is not known, and counts as 0.
        reference_slope = np.vstack([reference[self.channels :], np.zeros_like(reference[: self.channels])])

        def law_after(lead: float) -> Array:
            moved = reference + lead * reference_slope
            return self.law(state + lead * slope - self.target(moved), moved, time + lead, gains)

        step = 1e-6
        return (law_after(step) - law_after(-step)) / (2 * step)

    def flow(self, state: Array, command: Array, length: Any, rate: Array, gain: Any, force: Any, time: Array) -> Array:
        """[x; η] after `length` seconds under a held command."""
        from delay_gym.plants.integration import integrate

        return integrate(self.dynamics, state, command, length, rate, gain, force, time)
