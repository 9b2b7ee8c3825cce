"""How far a law's usual gains must be detuned for its loop to be stable over the stated ranges."""

import functools
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from baselines.controllers.law import Law
from baselines.controllers.loop_matrix import closed_matrix, read_law, sampled_plant
from delay_gym import InputError
from delay_gym.plants.tracking import tracking_for
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.values import Array

# Rounding can put a pole at 1 just outside the circle.
UNSTABLE_RADIUS = 1 + 1e-7
# The share of the delay and of the gain by which a loop should bear more than is stated.
_RESERVE = 0.15
_MOST_STEPS = 14
_MOST_CORNERS = 16
# With more commands in flight, a search would take many seconds.
_MOST_IN_FLIGHT = 200

Sampled = tuple[Array, Array, Array]


def detuned(kind: type[Law], nominal: NominalModel, steps: int) -> dict[str, float]:
    """Return the law's usual gains after so many steps of its `detuning`."""
    return {name: gain * kind.detuning.get(name, 1.0) ** steps for name, gain in kind.usual_gains(nominal).items()}


@functools.lru_cache(maxsize=256)
def needed_steps(kind: type[Law], nominal: NominalModel) -> int:
    """Return the fewest steps of detuning that bear the stated ranges with a reserve, or failing that without.

    It is 0 if none does, or if the loop cannot be checked.
    """
    if not (kind.needs_reserve(nominal) or has_ranges(nominal)) or not can_be_checked(nominal):
        return 0
    if not kind.detuning.keys() & kind.usual_gains(nominal).keys():
        return 0

    @functools.cache
    def loop(steps: int) -> tuple[Law, Array] | None:
        try:
            law = kind.on_model(nominal, detuned(kind, nominal, steps) | kind.while_checked(nominal)).linearised()
            return law, read_law(law)
        except (InputError, np.linalg.LinAlgError):
            return None

    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for reserve in (_RESERVE, _RESERVE / 3, 0.0):
            plants = list(_plants(nominal, reserve))
            for steps in range(_MOST_STEPS + 1):
                if (found := loop(steps)) and all(_radius(*found, each) <= UNSTABLE_RADIUS for each in plants):
                    return steps
    return 0


def worst_radius(law: Law) -> float:
    """Return the largest spectral radius of a law's loop over the ranges that it was told of."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        matrix = read_law(law.linearised())
        return max(_radius(law, matrix, each) for each in _plants(law.stated, 0.0))


def has_ranges(nominal: NominalModel) -> bool:
    stated = nominal.uncertainty
    return any(low < high for low, high in (stated.delay, stated.gain, *stated.rates, *stated.parameters.values()))


def can_be_checked(nominal: NominalModel) -> bool:
    if nominal.legacy or nominal.chunk or nominal.tracking.why_no_linear_model():
        return False
    return nominal.commands_shown * nominal.plant.inputs <= _MOST_IN_FLIGHT


def _radius(law: Law, matrix: Array, plant: Sampled) -> float:
    loop = closed_matrix(matrix, law.kept_ages, law.stated.plant.inputs, *plant)
    return float(np.abs(np.linalg.eigvals(loop)).max()) if np.isfinite(loop).all() else np.inf


def _plants(nominal: NominalModel, reserve: float) -> Iterator[Sampled]:
    """Yield the plant at the corners of the ranges, and at delays in between, where stability can come and go."""
    stated = nominal.uncertainty
    # What takes no time in the model cannot be off by a share, and the computation's time is known.
    spare = reserve * (nominal.horizon - nominal.computation_time)
    low, high = np.add(stated.delay, nominal.measurement_delay)
    horizons = np.linspace(max(low - spare, 0.0), high + spare, 5)
    gains = {stated.gain[0] / (1 + reserve), stated.gain[1] * (1 + reserve)}
    rates = dict.fromkeys(zip(*stated.rates, strict=True))
    for model in _models(nominal):
        for horizon, share in dict.fromkeys(zip(horizons, np.linspace(1 - reserve, 1 + reserve, 5), strict=True)):
            plant = replace(model, path_delays=tuple(share * each for each in nominal.path_delays))
            for rate, gain in itertools.product(rates, gains):
                yield sampled_plant(plant, horizon, np.minimum(rate, INSTANT)[:, None], gain)


def _models(nominal: NominalModel) -> Iterator[NominalModel]:
    yield nominal
    ranges = nominal.uncertainty.parameters
    corners = list(itertools.product(*ranges.values())) if ranges else []
    for corner in np.random.default_rng(0).permutation(len(corners))[:_MOST_CORNERS]:
        plant = nominal.plant.with_parameters(dict(zip(ranges, corners[corner], strict=True)))
        tracking = tracking_for(plant, nominal.spectrum, nominal.by_outputs)
        if not tracking.why_no_linear_model():
            yield replace(nominal, plant=plant, tracking=tracking)
