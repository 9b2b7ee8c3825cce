"""A nonlinear plant near the equilibrium at which its tracked states hold the reference's level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.tracing import flattened
from delay_gym.plants.base import Plant
from delay_gym.plants.feedforward import Spectrum, product
from delay_gym.plants.linear import LinearPlant
from delay_gym.values import Array, InputError


@dataclass(frozen=True, eq=False)
class Linearisation:
    """d(x − `state`)/dt ≈ A·(x − `state`) + B·(eta − `input`), with A and B in `model`."""

    model: LinearPlant
    state: Array
    input: Array
    level: float
    fingerprint: Array

    def holds_for(self, plant: Plant) -> bool:
        """A program may have changed a number that the dynamics read."""
        return np.array_equal(self.fingerprint, _fingerprint(plant, self.state, self.input), equal_nan=True)

    def following(self, r: Array) -> Array:
        """[x; eta] on the reference, for one state or its symbols."""
        rows = np.array([row - self.level if k < self.model.channels else row for k, row in enumerate(r.ravel())])
        change = self.model.follower(rows if rows.dtype == object else rows[:, None])
        return np.concatenate([self.state, self.input]) + np.ravel(change)

    def target(self, r: Array) -> Array:
        return self.following(r)[: self.model.states]


class LinearLaw:
    """The linearisation's own nominal controller, as the nonlinear plant's."""

    def __init__(self, linear: Linearisation, target: Callable[[Array], object]) -> None:
        self._linear, self._target = linear, target

    def __call__(self, error: Array, r: Array, t: Array, strength: Array) -> Array:
        model, wanted = self._linear.model, self._linear.following(r)
        apart = error + np.array(flattened(self._target(r))) - wanted[: model.states]
        return wanted[model.states :] - strength * product(model.feedback, apart)


def central_differences(function: Callable[[Array], Array], point: Array, share: float = 1e-5) -> Array:
    """The Jacobian of a function of columns."""
    nudges = share * np.maximum(np.abs(point), 1.0)
    up, down = np.split(function(point[:, None] + np.hstack([np.diag(nudges), -np.diag(nudges)])), 2, axis=1)
    return (up - down) / (2 * nudges)


def linearise(plant: Plant, spectrum: Spectrum, guess: Array) -> Linearisation:
    n = plant.states

    def slope(points: Array) -> Array:
        return plant.dynamics.unchecked(points[:n], points[n:], np.zeros(points.shape[1]))

    point = _equilibrium(plant, slope, np.concatenate([guess, plant.trim]), spectrum.level)
    fine, coarse = (central_differences(slope, point, share) for share in (1e-6, 1e-3))
    # A jump at the equilibrium, such as dry friction, has no slope, and is left out.
    jumps = np.abs(fine) > 100 * np.abs(coarse)
    rounded = central_differences(slope, point)
    far = central_differences(slope, point, 2e-3)
    jacobian = np.where(jumps & (np.abs(fine) > 1e-3), 2 * far - coarse, rounded)
    where = f"at x={point[:n].round(9).tolist()}, eta={point[n:].round(9).tolist()}"
    if not np.isfinite(jacobian).all():
        raise InputError(f"the plant has no linearisation {where}: its dynamics are not finite next to it")
    jacobian[np.abs(jacobian) < 1e-9 * np.abs(jacobian).max(axis=1, keepdims=True)] = 0.0
    A, B = jacobian[:, :n], jacobian[:, n:]
    for pole in np.linalg.eigvals(A):
        singular = np.linalg.svd(np.hstack([pole * np.eye(n) - A, B]), compute_uv=False)
        if pole.real >= -1e-9 and singular[-1] <= 1e-9 * singular[0]:
            raise InputError(
                f"the plant's linearisation {where} cannot be stabilised: no input moves a mode at {pole:.3g}"
            )
    try:
        model = LinearPlant(A, B, tracked=plant.output.argmax(axis=1).tolist()).suited_to(spectrum, False)
    except InputError as error:
        raise InputError(f"in the plant's linearisation {where}, {error}") from error
    return Linearisation(model, point[:n], point[n:], spectrum.level, _fingerprint(plant, point[:n], point[n:]))


def _fingerprint(plant: Plant, state: Array, eta: Array) -> Array:
    near = (each[:, None] + 1e-3 * np.sin(np.arange(1, len(each) + 1))[:, None] for each in (state, eta))
    return plant.dynamics.unchecked(*near, np.zeros(1))


def _equilibrium(plant: Plant, slope: Callable[[Array], Array], guess: Array, level: float) -> Array:
    from scipy.optimize import least_squares

    def missed(point: Array) -> Array:
        rows = np.concatenate([slope(point[:, None])[:, 0], plant.output @ point[: plant.states] - level])
        return np.nan_to_num(rows, nan=1e6, posinf=1e6, neginf=-1e6)

    if not missed(guess).any():
        return guess
    shifts = np.random.default_rng(0).uniform(-1, 1, (8, len(guess)))
    for start in (guess, guess + 0.5, *(guess + shifts * (1 + abs(level)))):
        found = least_squares(missed, start, xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=200).x
        if np.abs(missed(found)).max() <= 1e-9 * (1 + abs(level)) and np.abs(found).max() < 1e9:
            return found
    raise InputError(
        f"the plant has no equilibrium with its tracked states at {level:g} that could be found from trim="
        f"{plant.trim.tolist()}"
    )
