"""The sampled loop as one matrix, read off the controller's real code."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from baselines.controllers.base import Controller
from baselines.controllers.design import Design, is_own_class
from baselines.controllers.linear_model import lacks_linear_model
from baselines.controllers.loop_matrix import closed_matrix, law_function, read_law, sampled_plant
from baselines.controllers.paper.runge_kutta import UnstableSchemeWarning
from baselines.stability.ranges import fixed_cases
from baselines.tasks.copies import Original
from delay_gym import InputError, Settings
from delay_gym.plants.feedforward import Complex
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.values import Array

MOST_LOOP_STATES = 2000
# Below 1 by what a grid of frequencies may miss of a peak.
_SMALL_GAIN = 0.97
# A mode may stay as it is, such as a force that no sensor sees. Rounding moves its pole by less than this.
NEUTRAL = 1e-11


def why_not_one_matrix(design: Design, settings: Settings) -> str | None:
    if need := lacks_linear_model(settings.nominal_model.tracking) or lacks_linear_model(settings.true_model.tracking):
        return f"the analysis needs {need}"
    if settings.true_model.sensors.cautions():
        return "the analysis needs a plant whose output is smooth, and this one's changes in steps"
    if settings.chunk:
        return "exact stability is computed only without a chunk: sweep the delay, and look at `diverged`"
    if not design.kind.linear:
        return f"exact stability needs a linear law, which {design.name!r} is not"
    if not design.acts_by_its_law:
        return f"exact stability is read off the method `law`, but {design.name!r} has a `predict` of its own"
    if settings.drawn_measurement_delay:
        return "exact stability needs a fixed measurement_delay: try each end of its range"
    if settings.nominal_model.uncertainty.link:
        return (
            "exact stability needs one fixed loop in each episode: give no jitter, computation_jitter, loss or "
            "latency_trace, and no delay that each command draws"
        )
    longest = max(settings.longest_delay + max(settings.measurement_delays), settings.nominal_model.at_slowest.horizon)
    if _is_too_large(settings.nominal_model, longest):
        return (
            f"system_delay={settings.system_delay} over sample_period={settings.period:g} makes a loop of more "
            f"than {MOST_LOOP_STATES:,} states, the limit of the stability analysis"
        )
    return None


def stand_in(design: Design, settings: Settings) -> Design:
    """Return the linear law that a design equals away from its limits, as `mpc` equals `lqg`, or else the design."""
    found = design.acts_by_its_law and design.kind.linear_stand_in(design.options, settings.nominal_model)
    return Design(*found) if found else design


def own_model_is_one_matrix(nominal: NominalModel) -> bool:
    """Return whether a linear law's loop can be analysed on the plant and the link that it believes in."""
    return not (
        nominal.chunk or lacks_linear_model(nominal.tracking) or _is_too_large(nominal, nominal.at_slowest.horizon)
    )


def _is_too_large(nominal: NominalModel, horizon: float) -> bool:
    return horizon / nominal.period * nominal.plant.inputs + 2 * nominal.plant.states > MOST_LOOP_STATES


def loop_of(design: Design, settings: Settings) -> "SampledLoop":
    return SampledLoop(_made(design, settings), _truth(settings))


def _truth(settings: Settings) -> NominalModel:
    return replace(settings.true_model, path_delays=settings.link_schedule.path_delays)


class Truth(NamedTuple):
    """One true plant, delay and actuator."""

    plant: NominalModel
    horizon: float
    rates: Array
    gain: float

    def at_share(self, nominal: NominalModel, share: float) -> "Truth":
        """Return it with every path's system delay and dead time at this share of those that `nominal` assumes."""
        assumed = nominal.delay - nominal.computation_time
        # A model of another structure has other paths, and then the plant's own stand in for them.
        paths = (nominal if nominal.plant.path_inputs == self.plant.plant.path_inputs else self.plant).path_delays
        plant = replace(self.plant, path_delays=tuple(share * each for each in paths))
        return Truth(plant, nominal.horizon + (share - 1) * assumed, self.rates, self.gain)


def truths_over_ranges(settings: Settings, seeds: Sequence[int] = (), thorough: bool = True) -> Iterator[Truth]:
    """Yield the truth in each of the `fixed_cases`."""
    for case in fixed_cases(settings, seeds, thorough):
        yield Truth(_truth(case), true_horizon(case), *true_actuator(case))


def loops_around(design: Design, settings: Settings, truths: Iterable[Truth]) -> Iterator["FixedLoop"]:
    """Yield the controller's loop around each truth. Its law is read only once."""
    loop = SampledLoop(_made(design, settings), settings.true_model)
    for each in truths:
        yield FixedLoop(loop.around(each.plant), each.horizon, each.rates, each.gain)


def _made(design: Design, settings: Settings) -> Controller:
    if problem := why_not_one_matrix(design, settings):
        raise InputError(problem)
    with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="ignore"):
        return design.build(settings)


def pole_magnitudes(design: Design, settings: Settings) -> Array:
    """Return the magnitudes of the sampled closed loop's poles. The loop is stable if all are below 1."""
    loop = loop_of(design, settings)
    return loop.pole_magnitudes(true_horizon(settings), *true_actuator(settings))


def radius_of(design: Design, settings: Settings, seeds: Sequence[int] = ()) -> float:
    """Return the largest spectral radius over the stated ranges, and over what these episodes draw from them."""
    return max(each.radius() for each in loops_around(design, settings, truths_over_ranges(settings, seeds)))


def scheme_is_stable(design: Design, settings: Settings) -> bool:
    """Return whether λ·h lies within the stability region of the controller's Runge-Kutta scheme, if it has one."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        design.build(settings)
    return not any(each.category is UnstableSchemeWarning for each in caught)


def true_horizon(settings: Settings) -> float:
    return settings.link_schedule.horizon + min(settings.measurement_delays)


def true_actuator(settings: Settings) -> tuple[Array, float]:
    """Return the true rates λ as a column, and the true gain b."""
    return np.minimum(np.array(settings.rates), INSTANT)[:, None], float(np.mean(settings.gain))


class SampledLoop:
    """A controller's law, read once, which can then be closed around a `plant` with any true delay and actuator."""

    def __init__(self, controller: Controller, plant: NominalModel) -> None:
        self._plant = plant
        self._ages = controller.kept_ages
        with warnings.catch_warnings(action="ignore", category=UserWarning), np.errstate(all="ignore"):
            self._law = law_matrix(controller)

    def pole_magnitudes(self, horizon: float, rates: Array, gain: float) -> Array:
        """Return the poles' magnitudes if a command first arrives `horizon` after the instant that was measured."""
        return np.abs(self.poles(horizon, rates, gain))

    def around(self, plant: NominalModel) -> "SampledLoop":
        """Return the same law around another plant."""
        twin = copy.copy(self)
        twin._plant = plant
        return twin

    def poles(self, horizon: float, rates: Array, gain: float) -> Complex:
        with np.errstate(all="ignore"):
            plant = sampled_plant(self._plant, horizon, rates, gain)
            return np.linalg.eigvals(closed_matrix(self._law, self._ages, self._plant.plant.inputs, *plant)).astype(
                complex
            )

    def ignores_delay(self, rates: Array, gain: float) -> bool:
        """Return whether the loop's gain is below 1 at every frequency, so that no delay can change its stability."""
        return bool((self._gains(rates, gain)[1] < _SMALL_GAIN).all())

    def critical_horizon(self, after: float, rates: Array, gain: float) -> float | None:
        """Return the next horizon at which the phase margin is used up, if there is one input and one crossover."""
        angles, gains = self._gains(rates, gain)
        above, near = gains.min(axis=0) > 1, gains.max(axis=0) >= _SMALL_GAIN
        first, last = above.argmin(), near.argmin()
        if self._plant.plant.inputs > 1 or not (first and last) or near[last:].any():
            return None
        if (np.diff(gains[:, first - 1 : last + 1]) >= 0).any():
            return None
        period = self._plant.period
        horizon = after
        # Whole periods only turn the phase. The rest of a period changes the gain a little too, so this is repeated.
        for _ in range(4):
            loop = self.response(rest := horizon % period, rates, gain)
            ends = angles[first - 1], angles[last]
            angle = brentq(lambda each, loop=loop: abs(loop(np.array([each])).item()) - 1, *ends, xtol=1e-18)
            used_up = rest + period * np.angle(-loop(np.array([angle])).item()) / angle
            horizon = after + (used_up - after) % (2 * np.pi * period / angle)
        return float(horizon)

    def _gains(self, rates: Array, gain: float) -> tuple[Array, Array]:
        """Return angles ω·T, and the loop's gain at them, with a row for each of several delays within a period."""
        # A narrow peak lies at a pole of the open loop, which is the loop with an actuator that does nothing.
        peaks = np.abs(np.angle(self.poles(0.0, rates, 0.0)))
        angles = np.concatenate([peaks, np.geomspace(1e-7, np.pi, 400), np.linspace(0, np.pi, 8 * self._ages)])
        angles = np.unique(angles)
        rests = np.linspace(0, self._plant.period, 8, endpoint=False)
        responses = (self.response(rest, rates, gain)(angles) for rest in rests)
        return angles, np.array([np.abs(np.linalg.eigvals(each)).max(axis=1) for each in responses])

    def response(self, horizon: float, rates: Array, gain: float) -> Callable[[Array], Any]:
        """Return L as a function of angles ω·T: the loop, broken at the plant's input, for negative feedback.

        The controller still remembers its own commands.
        """
        n, m = self._plant.sensors.count, self._plant.plant.inputs
        A, B, H = sampled_plant(self._plant, horizon, rates, gain)
        on_readings, on_commands, on_memory = np.split(self._law, [n, n + self._ages * m], axis=1)
        effects = B.reshape(len(B), -1, m)

        def at(angles: Array) -> Any:
            # Just outside the circle, on which an integrator has its pole.
            z = (1 + 1e-12) * np.exp(1j * angles)[:, None, None]
            delays = np.vander(1 / z.ravel(), max(self._ages + 1, effects.shape[1]), increasing=True)
            own = np.tensordot(delays[:, 1 : self._ages + 1], on_commands.reshape(-1, self._ages, m), (1, 1))
            own = np.concatenate([own, on_memory + 0 * z], axis=2)
            shift = np.eye(len(self._law)) * np.where(np.arange(len(self._law)) < m, 1, z)
            controller = np.linalg.solve(shift - own, on_readings + 0 * z)[:, :m]
            driven = np.tensordot(delays[:, : effects.shape[1]], effects, (1, 1))
            return -controller @ H @ np.linalg.solve(z * np.eye(len(A)) - A, driven)

        return at

    def open_loop(self, horizon: float, rates: Array, gain: float) -> tuple[Array, Array, Array]:
        """Return A, B and C of L, on [the plant; the commands on their way; the controller's commands; its memory]."""
        m = self._plant.plant.inputs
        A, B, H = sampled_plant(self._plant, horizon, rates, gain)
        sizes = np.cumsum([len(A), B.shape[1] - m, self._ages * m, len(self._law) - m])
        state, travelling, commands, memory, fed = np.split(np.eye(sizes[-1] + m), sizes)
        command, memory = np.split(self._law @ np.vstack([H @ state, commands, memory]), [m])
        travelling = np.vstack([fed, travelling])
        step = np.vstack([A @ state + B @ travelling, travelling[:-m], np.vstack([command, commands])[:-m], memory])
        return step[:, :-m], step[:, -m:], -command[:, :-m]


class FixedLoop(NamedTuple):
    """A loop with one true delay and actuator."""

    loop: SampledLoop
    horizon: float
    rates: Array
    gain: float

    @property
    def truth(self) -> tuple[float, Array, float]:
        return self.horizon, self.rates, self.gain

    def radius(self) -> float:
        return float(self.loop.pole_magnitudes(*self.truth).max())


def law_matrix(controller: Controller) -> Array:
    """Return the matrix of any controller's law, as `read_law` does. A user's is first checked, on a copy."""
    if is_own_class(type(controller)):
        return read_law(controller.linearised())
    controller = Original(controller).copy().linearised()
    _refuse_unreadable(controller, *law_function(controller))
    return read_law(controller)


def _refuse_unreadable(controller: Controller, law: Callable[..., Array], size: int) -> None:
    """Refuse a law that answers the same sample differently, alone and in a batch, or that sets its attributes."""
    sample = np.full((size, 1), 1e-3)
    alone = law(sample)
    # The first call may have filled a cache.
    before = dict(vars(controller))
    in_batch = law(np.hstack([sample, np.full((size, 2), 10.0)]))[:, :1]
    is_changed = any(each is not before.get(key) for key, each in vars(controller).items())
    if is_changed or not np.allclose(alone, in_batch, rtol=1e-9, atol=1e-9 * np.abs(alone).max()):
        raise InputError(
            f"the law of {type(controller).__name__} cannot be analysed: it draws random numbers, mixes the columns of "
            "a batch, or remembers in its attributes. Keep its memory in `sample.memory`"
        )
