"""The description of a plant ẋ = f(x, η, t). What is designed from it is in `tracking.py`."""

# Keeps the signatures short in help(), which would spell out NumPy's types.
from __future__ import annotations

import copy
import inspect
import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from delay_gym import values
from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.functions import HIDDEN_SWITCHES, Origin, RowFunction
from delay_gym.compiling.plain import numbers_in
from delay_gym.plants.dynamics import Dynamics
from delay_gym.plants.linearisation import Linearisation, equilibrium, linearise
from delay_gym.values import Array, FrozenDict

if TYPE_CHECKING:
    from delay_gym.plants.flows.motion import Motion

_MOST_STATES = 200
_START_ERROR = 0.5
# Equal values give the same plant, and so equal settings.
_VARIANTS: weakref.WeakValueDictionary[object, Plant] = weakref.WeakValueDictionary()


class Plant:
    """Your own system ẋ = f(x, eta, t), written in plain NumPy.

    Give it to `gym.make("delay_gym:DelayedPlant-v2", plant=...)`. Write each function for one state, and let it keep
    nothing from one call to the next. `x`, `eta`, `error` and `r` are float64 arrays, and `t` and the gains are floats.
    Return a list, an array of any shape with the right size, or a torch tensor.

    `r[k]` is the reference's k-th derivative, for k up to 3: a number, or one for each tracked state. `error` is
    x − target(r).

    Your functions are compiled if they use only common NumPy calls and have no `if` on a value. The numbers that they
    read, such as a global or `cfg.mass`, stay live: a change takes effect at the next step. A target or controller that
    comes from the linearisation stays as it was when the environment was made.

    A function need be defined only where the plant can be. If a solver's trial step leaves that domain, a `ValueError`
    or an `ArithmeticError` counts as NaN, and a nearer point is tried. A state that reaches the domain's edge passes it
    by a rounding error, so write a draining tank with `sqrt(max(x, 0))`. Predictors call the functions at times beyond
    the episode's end, so let a table hold its last value, as `np.interp` does.

    docs/reference/plants.md lists the calls that compile, and says how accurate the solver is.

    Args:
        dynamics: `f(x, eta, t, **parameters)`, which returns ẋ. `eta` is what acts on the plant: the actuator's
            output times the setting `gain`, plus the disturbance. `t` is in seconds.
        states: the size of x, up to 200.
        inputs: the size of eta, up to 200.
        output: h(x), which returns what the sensors give under `sensor="outputs"`. By default the whole state.
        parameters: named numbers that `dynamics` gets as keyword arguments. The setting `parameters` changes or draws
            them. No other function gets them, so `controller`, `target` and `trim` do not follow a draw.
        controller: a function of `(error, r, t, **gains)`, which returns the eta that would stabilise the plant
            without delay. The paper calls it η̄, and its laws build on it. By default it is an LQR on the linearisation
            at the equilibrium that holds the reference's level, times the gain `strength`.
        gains: the controller's keyword arguments and their defaults. They can be set and tuned.
        controller_rate: a function of `(error, eta, r, t, **gains)`, which returns the controller's time derivative.
            By default it is taken numerically.
        tracked: the indices of the states that follow the reference. `max_error` and the rmse use their distance from
            it. The cost weighs them with 1 and the other states with 0.1, unless you set `error_weights`.
        target: a function of r, which returns the state that follows the reference exactly. By default it is
            [r[0], r[1], ...] if the other states are the tracked ones' derivatives, in order. Otherwise it is found
            from the linearisation.
        trim: the eta that holds the plant at rest. The actuator holds it until the first command arrives, and it costs
            nothing. Without a `command_range`, it is the command of action 0.
        start_error: episodes start within ± this of the target: one number, or one for each state. It also tells the
            solver each state's size, so set it for a state that is tiny.
        defaults: settings that suit this plant, such as `sample_period`. Describe its hardware as
            `"computation_delay": {"model_time": ..., "control_time": ...}`, with the times of `ComputationModel`.
        outline: a function of x, which returns the (horizontal, vertical) corners of a line that depicts the plant in
            rendered frames. By default the plant is a dot.
        angles: the indices of the states whose error is taken modulo 2π.
        max_step: the solver's longest step, in seconds. If f has a narrow smooth pulse, give less than its width, or
            the solver may step over it without a warning.
        compile: False never compiles this plant's functions, and always calls them. That is quicker for large matrices
            with few environments.

    Example:
        >>> import gymnasium as gym
        >>> from delay_gym import Plant
        >>> def cart(x, eta, t, mass):
        ...     return [x[1], eta[0] / mass]
        >>> plant = Plant(cart, states=2, output=lambda x: x[:1], parameters={"mass": 2.0})
        >>> env = gym.make("DelayedPlant-v2", plant=plant, system_delay=0.3)
        >>> observation, info = env.reset(seed=0, options={"state": [0.0, 1.0, 0.0]})
        >>> observation, reward, terminated, truncated, info = env.step([0.0])
        >>> info["output"].round(3).tolist()
        [0.1]
    """

    is_linear = False
    is_built_in = False

    def __init__(
        self,
        dynamics: Callable[..., Any],
        states: int,
        inputs: int = 1,
        *,
        output: Callable[..., Any] | None = None,
        parameters: Mapping[str, float] | None = None,
        controller: Callable[..., Any] | None = None,
        gains: Mapping[str, float] | None = None,
        controller_rate: Callable[..., Any] | None = None,
        tracked: Sequence[int] = (0,),
        target: Callable[..., Any] | None = None,
        trim: float | Sequence[float] = 0.0,
        start_error: float | Sequence[float] = _START_ERROR,
        defaults: Mapping[str, Any] | None = None,
        outline: Callable[[Array], Any] | None = None,
        angles: Sequence[int] = (),
        max_step: float | None = None,
        compile: bool = True,
    ) -> None:
        self.states = n = values.whole("states", states, 1, _MOST_STATES)
        self.inputs = m = values.whole("inputs", inputs, 1, _MOST_STATES)
        self.output = self._output_matrix(tracked)
        self.channels = len(self.output)
        self.angles = self._indices("angles", angles, least=0)
        self.trim = np.array(values.one_each("trim", trim, m))
        self.start_error = np.array(values.one_each("start_error", start_error, n, low=0))
        self.has_own_start_error = start_error is not _START_ERROR
        gains = {"strength": 1.0} if controller is None else gains or {}
        self.gains = FrozenDict({name: values.number(name, gain) for name, gain in gains.items()})
        self.defaults = FrozenDict(defaults or {})
        self.outline = outline
        self.max_step = None if max_step is None else values.seconds("max_step", max_step, positive=True)
        self.users_origin: Origin = "user" if values.flag("compile", compile) else "uncompiled"
        self.reference_shape = r = (4,) if self.channels == 1 else (4, self.channels)

        def function(name: str, source: Any, shapes: list[tuple[int, ...]], rows: int, **more: Any) -> RowFunction:
            return RowFunction(f"the plant's {name}", source, shapes, rows, origin=self._origin(source), **more)

        named = _parameters(dynamics, {} if parameters is None else parameters)
        self.dynamics = Dynamics(function("dynamics", dynamics, [(n,), (m,), ()], n, gains=named), named)
        self.own_sensors = None if output is None else function("output", output, [(n,)], _size(output, n))
        # A path leads from an input into the plant. The first m are each input's quickest.
        self.path_inputs = tuple(range(m))
        self.dead_times = (0.0,) * m
        self.own_target = target and function("target", target, [r], n)
        self.own_law = controller and function("controller", controller, [(n,), r, ()], m, gains=self.gains)
        self.own_law_rate = controller_rate and function(
            "controller_rate", controller_rate, [(n,), (m,), r, ()], m, gains=self.gains
        )

    def __deepcopy__(self, memo: dict[int, object]) -> Plant:
        return self

    def _origin(self, function: object) -> Origin:
        return self.users_origin

    def _indices(self, name: str, given: Any, least: int) -> list[int]:
        if not values.is_sequence(given) or len(given) < least:
            raise values.refuse(name, given, "a list of indices into the state")
        return [values.whole(name, index, 0, self.states - 1) for index in given]

    def _output_matrix(self, tracked: object) -> Array:
        return np.eye(self.states)[self._indices("tracked", tracked, least=1)]

    # The members below serve the two packages. Arrays have one column per environment.

    @property
    def paths(self) -> int:
        return len(self.path_inputs)

    @property
    def state_sizes(self) -> Array:
        """The width of each state's range of starts, which is all that tells its unit. It is 1 by default."""
        widths = 2 * self.start_error
        return np.where(widths > 0, widths, widths.max() or 1.0)

    @property
    def parameters(self) -> Mapping[str, float]:
        return self.dynamics.parameters

    @property
    def parameter_column(self) -> Array:
        return np.array(list(self.parameters.values()), float)[:, None]

    def with_parameters(self, changes: Mapping[str, float]) -> Plant:
        named = FrozenDict({**self.parameters, **changes})
        if named == self.parameters:
            return self
        if (variant := _VARIANTS.get((self, named))) is None:
            variant = _VARIANTS[self, named] = copy.copy(self)
            variant.dynamics = Dynamics(self.dynamics.function, named)
        return variant

    @property
    def flow_operations(self) -> int:
        """A flow is counted as one step of the eighth-order solver."""
        return 12 * self.dynamics.operations + 100 * self.states

    @property
    def sensor_matrix(self) -> Array:
        """The matrix C of y = C·x, unless the plant has `own_sensors`."""
        return np.eye(self.states)

    def sensors(self, sensor: str) -> int:
        """Return how many numbers are measured under this setting."""
        if sensor == "states":
            return self.states
        return self.own_sensors.plain.rows if self.own_sensors else len(self.sensor_matrix)

    def difference(self, state: Array, target: Array) -> Array:
        """Return `state` − `target`, with angles taken the short way round."""
        return short_way(state - target, self.angles)

    def cautions(self) -> list[str]:
        return [HIDDEN_SWITCHES] if self.max_step is None and self.dynamics.function.hides_switches() else []

    @property
    def may_depend_on_time(self) -> bool:
        return not self.is_linear and self.dynamics.function.plain.may_read(2)

    def linearise(self, level: Array, guess: Array) -> Linearisation:
        """Linearise the plant at the equilibrium near the state `guess` that holds the tracked states at `level`."""
        rest = equilibrium(self.dynamics, self.output, level, guess, self.trim)
        # A state in a tiny unit must not be nudged beyond where it ever goes.
        units = np.where(self.start_error > 0, np.minimum(100 * self.start_error, 1.0), 1.0)
        return linearise(self.dynamics, self.output, level, rest, np.append(units, np.ones(self.inputs)))

    def flow_callback(self, motion: Motion) -> Callback:
        """Return the callback that moves `motion` through a piece."""
        # Imported late, so that describing a plant, or asking for help, does not load Numba.
        from delay_gym.plants.flows.solver import solver_flow

        error_floor = np.where(self.start_error > 0, np.minimum(4 * self.start_error, 1.0), 1.0)
        return solver_flow(self.dynamics.function, error_floor, self.max_step, motion)

    def make_flow(self) -> Callable[..., Array]:
        """Return a function that moves the plant outside an environment, with the arguments of `Flow`."""
        from delay_gym.plants.flows.standalone import Flow

        return Flow(self)

    def definition(self) -> list[object]:
        """Return all that a result on this plant depends on."""
        functions = self.dynamics.function, [self.own_target, self.own_law, self.own_law_rate]
        sizes = self.output, self.angles, self.trim, self.start_error
        optional = filter(None, [self.max_step, self.own_sensors, self.parameters])
        return [*functions, *sizes, self.has_own_start_error, self.gains, self.defaults, *optional]


def short_way(differences: Array, angles: list[int]) -> Array:
    """Bring the rows that are angles within ±π, in place."""
    if angles:
        differences[angles] -= 2 * math.pi * np.rint(differences[angles] / (2 * math.pi))
    return differences


def _parameters(dynamics: Callable[..., Any], given: Mapping[str, float]) -> FrozenDict:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name.isidentifier() for name in given):
        raise values.refuse("parameters", given, "a dict from the names of keyword arguments to numbers")
    try:
        if given:
            inspect.signature(dynamics).bind(None, None, None, **given)
    except TypeError as error:
        raise values.InputError(f"dynamics must take (x, eta, t, {', '.join(given)}): {error}") from None
    except ValueError:
        pass  # It has no signature, and is tried when it is traced.
    return FrozenDict({name: values.number(f"parameters.{name}", value) for name, value in given.items()})


def _size(output: Callable[..., Any], states: int) -> int:
    """Return the size of h(x). Its domain is not known yet, so states of several sizes are tried."""
    if not callable(output):
        raise values.refuse("output", output, "a function h(x), such as lambda x: x[:1] for the first state")
    for level in (0.5, 2.0, 300.0, 0.01, 30.0, 1e3, 1e5, -0.5):
        try:
            with np.errstate(all="ignore"):
                returned = output(np.full(states, level))
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            failure = error
            continue
        if returned is None or not (size := len(numbers_in("the plant's output", returned))):
            raise values.InputError(f"the plant's output returned {returned!r}; it must return the measured numbers")
        return size
    raise values.InputError(f"the plant's output must take a state of shape ({states},), but raised {failure!r}")
