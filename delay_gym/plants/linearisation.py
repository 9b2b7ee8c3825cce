"""A nonlinear plant near the equilibrium at which its tracked states hold the reference's level."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from delay_gym.plants.dynamics import Dynamics
from delay_gym.plants.state_space import StateSpace
from delay_gym.values import Array, InputError


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The model d(x − `state`)/dt ≈ A·(x − `state`) + B·(eta − `input`), where the outputs are at `level`."""

    system: StateSpace
    state: Array
    input: Array
    level: Array


def place(state: Array, eta: Array) -> str:
    return f"at x={(state.round(6) + 0).tolist()}, eta={(eta.round(6) + 0).tolist()}"


def central_differences(
    function: Callable[[Array], Array], point: Array, share: float = 1e-5, units: Array | float = 1.0
) -> Array:
    """Return the Jacobian of a function of columns. A nudge is a `share` of a value, or of its unit if that is more."""
    nudges = share * np.maximum(np.abs(point), units)
    up, down = np.split(function(point[:, None] + np.hstack([np.diag(nudges), -np.diag(nudges)])), 2, axis=1)
    return (up - down) / (2 * nudges)


def equilibrium(dynamics: Dynamics, output: Array, level: Array, guess: Array, trim: Array) -> Array:
    """Return the [x; eta] at which the plant rests with its outputs at `level`."""

    def residual(point: Array) -> Array:
        rows = np.concatenate([dynamics.at_time_zero(point[:, None])[:, 0], output @ point[: len(guess)] - level])
        return np.nan_to_num(rows, nan=1e6, posinf=1e6, neginf=-1e6)

    if (point := _root(residual, np.concatenate([guess, trim]), 1 + np.abs(level).max())) is None:
        levels = ", ".join(f"{each:g}" for each in (level if np.ptp(level) else level[:1]))
        raise InputError(
            f"the plant has no equilibrium with its tracked states at {levels} that could be found from "
            f"trim={trim.tolist()}"
            + (f" ({dynamics.function.plain.last_error})" if dynamics.function.plain.last_error else "")
        )
    return point


def closest_to_rest(dynamics: Dynamics, state: Array, trim: Array) -> tuple[Array, Array]:
    """Return the eta that moves `state` least, and ẋ then, with 0 for what a target's rounding explains."""
    from scipy.optimize import least_squares

    def slope(eta: Array) -> Array:
        return np.nan_to_num(
            dynamics.at_time_zero(np.concatenate([state, eta])[:, None])[:, 0], posinf=1e6, neginf=-1e6
        )

    best = min((least_squares(slope, trim + shift, gtol=1e-15) for shift in (0.0, 0.5)), key=lambda fit: fit.cost)
    point = np.concatenate([state, best.x])
    explained = np.abs(central_differences(dynamics.at_time_zero, point)) @ (0.005 * np.abs(point) + 1e-6)
    return best.x, np.where(np.abs(best.fun) > explained, best.fun, 0.0)


def linearise(dynamics: Dynamics, output: Array, level: Array, point: Array, units: Array) -> Linearisation:
    n = output.shape[1]
    slope = dynamics.at_time_zero
    fine, rounded, coarse, far = (central_differences(slope, point, share, units) for share in (1e-6, 1e-5, 1e-3, 2e-3))
    # A jump at the equilibrium, such as dry friction, has no slope, and is left out.
    jumps = np.abs(fine) > 100 * np.abs(coarse)
    jacobian = np.where(jumps & (np.abs(fine) > 1e-3), 2 * far - coarse, rounded)
    where = place(point[:n], point[n:])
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
    return Linearisation(StateSpace(A, B, output), point[:n], point[n:], level)


def _root(residual: Callable[[Array], Array], guess: Array, size: float) -> Array | None:
    from scipy.optimize import least_squares

    if not residual(guess).any():
        return guess
    shifts = np.random.default_rng(0).uniform(-1, 1, (8, len(guess)))
    # A state that is not tracked, such as a temperature in kelvin, may rest far from 0.
    far = (np.where(guess, guess, value) for value in (10.0, 100.0, 300.0, 1000.0, 1e4, 1e5))
    for start in (guess, guess + 0.5, *(guess + shifts * size), *far):
        found = least_squares(residual, start, xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=200).x
        if np.abs(residual(found)).max() <= 1e-9 * size and np.abs(found).max() < 1e9:
            return found
    return None
