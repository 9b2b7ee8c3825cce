"""The matrices that carry ẋ = A·x + B·η, behind its lagging actuator, over a length of time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from delay_gym.values import Array

# Beyond this λ·τ, the actuator's transient is taken from its asymptotic form and not from expm.
_STIFF = 1e3
_MOST_KEPT = 10_000


class Transitions:
    def __init__(self, A: Array, B: Array) -> None:
        from scipy.linalg import matrix_balance

        self.A, self.B = A, B
        # Powers of two that bring states in any units to like sizes, which keeps expm accurate.
        with np.errstate(invalid="ignore"):
            self._balanced, (self.scale, _) = matrix_balance(A, permute=False, separate=True)
        self.norm = float(np.abs(self._balanced).sum(axis=1).max())
        self._kept: dict[tuple[float, ...], Array] = {}

    def __call__(self, length: ArrayLike, rate: Array, gain: ArrayLike) -> Array:
        """Return for each column the matrix from [x; η; command; force] to [x; η] after `length` seconds."""
        cases = np.vstack(np.broadcast_arrays(length, gain, *rate)).T
        if len(cases) == 1:
            if (key := tuple(cases[0].tolist())) not in self._kept:
                self._kept = {} if len(self._kept) > _MOST_KEPT else self._kept
                self._kept[key] = self._whole(cases)
            return self._kept[key].copy()
        distinct, index = np.unique(cases, axis=0, return_inverse=True)
        return self._whole(distinct)[index.ravel()]

    def effects(self, length: float, rate: Array) -> tuple[Array, Array, Array]:
        """Return the effects on x after `length` seconds: of x, of a constant input, and of one fading at `rate`."""
        free, constant, fading = self._effects(np.array([length]), rate[None])
        return free[0], constant[0], fading[0]

    def lag_series(self, length: float, terms: int) -> Array:
        """Return the fading input's effect in powers of −λ·length, of shape (terms, m, n), if ‖A‖·length ≤ 1/2."""
        powers = [length * self.B]
        for _ in range(terms + 2):
            powers.append(length * self.A @ powers[-1])
        weights = [[1 / math.factorial(j + k + 1) for j in range(len(powers))] for k in range(terms)]
        return np.ascontiguousarray(np.tensordot(weights, np.array(powers), 1).transpose(0, 2, 1))

    def _whole(self, cases: Array) -> Array:
        n, m = self.B.shape
        length = cases[:, 0]
        gain = cases[:, 1, None, None]
        rate = cases[:, 2:]
        free, constant, fading = self._effects(length, rate)
        whole = np.zeros((len(cases), n + m, n + 3 * m))
        inputs = np.arange(n, n + m)
        whole[:, :n] = np.concatenate([free, gain * fading, gain * (constant - fading), constant], axis=2)
        whole[:, inputs, inputs] = np.exp(-rate * length[:, None])
        whole[:, inputs, inputs + m] = -np.expm1(-rate * length[:, None])
        return whole

    def _effects(self, length: Array, rate: Array) -> tuple[Array, Array, Array]:
        from scipy.linalg import expm

        n, m = self.B.shape
        A = self._balanced
        lengths = length[:, None]
        B = self.B / self.scale[:, None]
        # The input's size must not set how far expm scales its argument down.
        size = np.abs(B).max(axis=0, initial=1e-300)
        stiff = rate * lengths > _STIFF * (1 + np.abs(A).sum() * lengths)
        generator = np.zeros((len(length), n + 2 * m, n + 2 * m))
        inputs = np.arange(n + m, n + 2 * m)
        generator[:, :n, :n] = A * lengths[..., None]
        generator[:, :n, n:] = np.tile(B / size, 2)
        generator[:, inputs, inputs] = np.where(stiff, 0.0, -rate * lengths)
        free, constant, fading = np.split(expm(generator)[:, :n], [n, n + m], axis=2)
        constant, fading = (part * size * lengths[..., None] for part in (constant, fading))
        for j in np.flatnonzero(stiff.any(axis=0)):
            cases = stiff[:, j]
            shifted = A + rate[cases, j, None, None] * np.eye(n)
            fading[cases, :, j] = np.linalg.solve(shifted, free[cases] @ B[:, j : j + 1])[..., 0]
        back = self.scale[:, None]
        return back * free / self.scale, back * constant, back * fading
