"""The state and the input with which a linear plant's outputs follow the reference."""

import functools

import numpy as np

from delay_gym.plants import feedforward
from delay_gym.plants.feedforward import Complex, Cubic, Spectrum, Tone
from delay_gym.values import Array, InputError


class Regulator:
    """Solves s·X = A·X + B·U and C·X = I. Of many solutions it takes the least, or with `by_outputs` the least U."""

    def __init__(self, A: Array, B: Array, C: Array, by_outputs: bool) -> None:
        self._states, self._by_outputs = len(A), by_outputs
        self._system = np.block([[A, B], [C, np.zeros((len(C), B.shape[1]))]])
        self._shift = np.zeros(self._system.shape)
        self._shift[: len(A), : len(A)] = np.eye(len(A))
        self._unit = np.eye(len(self._system))[:, len(A) :]

    @functools.cached_property
    def series(self) -> Array:
        """[X; U] in powers of s, up to the third."""
        blocks, wanted = [], self._unit
        for _ in range(4):
            blocks.append(self._solve(self._system, wanted).real)
            allowed = 1e-8 * (np.abs(self._system) @ np.abs(blocks[-1]) + np.abs(wanted).max())
            missed = np.abs(self._system @ blocks[-1] - wanted)
            if not (missed <= allowed).all() or missed.max() > 1e-3 * np.abs(wanted).max():
                raise InputError(
                    "the plant's outputs cannot follow a reference, as when it has a zero at s = 0 or more outputs "
                    "than inputs: choose others with tracked= or C="
                )
            wanted = self._shift @ blocks[-1]
        return np.hstack(blocks)

    def response(self, omega: float) -> Complex:
        return self._solve(self._system - 1j * omega * self._shift, self._unit)

    def following(self, spectrum: Spectrum) -> Cubic | Tone | None:
        """None if the series serves as well."""
        if not spectrum.frequencies or self._series_is_exact(max(spectrum.frequencies)):
            return None
        response, inputs = functools.cache(self.response), slice(self._states, None)
        better = feedforward.follower(response, self.series, spectrum)
        if isinstance(better, Cubic) and not spectrum.one_tone and len(spectrum.frequencies) > 2:
            before, after = (
                feedforward.miss(response, each, spectrum, inputs) for each in (self.series, better.matrix)
            )
            if before < max(1e-3, 1.2 * after):
                return None
        return better

    def _series_is_exact(self, omega: float) -> bool:
        """What the series leaves out is driven by the third derivative's state."""
        blocks = np.split(np.abs(self.series[: self._states]), 4, axis=1)
        return bool(
            (blocks[3] * omega**3 <= 1e-12 * sum(block * omega**k for k, block in enumerate(blocks)).max()).all()  # type: ignore[union-attr]
        )

    def _solve(self, system: Array | Complex, wanted: Array) -> Complex:
        from scipy.linalg import null_space

        rows, columns = np.ones((len(system), 1)), np.ones(system.shape[1])
        if self._by_outputs or system.shape[0] == system.shape[1]:
            # The solution must not depend on the units of the states.
            for _ in range(20):
                scaled = np.abs(rows * system * columns)
                rows /= np.sqrt(np.where(scaled.any(axis=1), scaled.max(axis=1), 1.0))[:, None]
                columns /= np.sqrt(np.where(scaled.any(axis=0), scaled.max(axis=0), 1.0))
        scaled = rows * system * columns
        solution = columns[:, None] * np.linalg.lstsq(scaled, rows * wanted, rcond=None)[0]
        if self._by_outputs and system.shape[1] > system.shape[0]:
            free = columns[:, None] * null_space(scaled)
            solution -= free @ np.linalg.lstsq(free[self._states :], solution[self._states :], rcond=None)[0]
        return solution
