"""The servo problem: the state, the input and the feedback with which a linear system follows the reference."""

import functools

import numpy as np

from delay_gym.plants import feedforward
from delay_gym.plants.feedforward import Complex, Cubic, Spectrum, Tone
from delay_gym.plants.state_space import StateSpace
from delay_gym.values import Array, InputError

# None stands for all ones.
Weights = tuple[float, ...] | None


class Servo:
    """The solution of s·X = A·X + B·U and C·X = I. Of many it is the least, or with `by_outputs` the least in U.

    `weights` are the `feedback`'s on each state, or with `by_outputs` on each output, where the input's is 1.
    """

    def __init__(self, system: StateSpace, spectrum: Spectrum, by_outputs: bool, weights: Weights = None) -> None:
        self._weights = weights
        self._plant = system
        self._spectrum = spectrum
        self._by_outputs = by_outputs
        self._states = n = system.states
        self._system = np.block([[system.A, system.B], [system.output, np.zeros((system.channels, system.inputs))]])
        self._shift = np.zeros(self._system.shape)
        self._shift[:n, :n] = np.eye(n)
        self._unit = np.eye(len(self._system))[:, n:]

    def check(self, needs_feedback: bool) -> None:
        """Design now, so that a plant that cannot be regulated is refused at once."""
        _ = self.series, needs_feedback and self.feedback

    @functools.cached_property
    def series(self) -> Array:
        """The solution [X; U] in powers of s, up to the third."""
        blocks = []
        wanted = self._unit
        for _ in range(4):
            blocks.append(self._solve(self._system, wanted).real)
            allowed = 1e-8 * (np.abs(self._system) @ np.abs(blocks[-1]) + np.abs(wanted).max())
            residual = np.abs(self._system @ blocks[-1] - wanted)
            if not (residual <= allowed).all() or residual.max() > 1e-3 * np.abs(wanted).max():
                raise InputError(
                    "the plant's outputs cannot follow a reference, as when it has a zero at s = 0 or more outputs "
                    "than inputs: choose others with tracked= or C="
                )
            wanted = self._shift @ blocks[-1]
        return np.hstack(blocks)

    def response(self, omega: float) -> Complex:
        return self._solve(self._system - 1j * omega * self._shift, self._unit)

    def input_response(self, omega: float) -> Complex:
        """Return the η that makes each output exp(jωt)."""
        return self.response(omega)[self._states :]

    @property
    def follower(self) -> Cubic | Tone:
        """The filter from the reference's rows to the [x; η] that follow it."""
        return self._fitted_follower or Cubic(self.series)

    @property
    def follows_by_series(self) -> bool:
        """Whether the Taylor series in the reference's derivatives is all that the feed-forward needs."""
        return self._fitted_follower is None

    @functools.cached_property
    def feedback(self) -> Array:
        """The gain of a continuous LQR."""
        from scipy.linalg import solve_continuous_are

        plant = self._plant
        A, B = plant.A, plant.B
        roots = np.sqrt(self._weights or np.ones(plant.channels if self._by_outputs else plant.states))
        scale = plant.state_scale if self._by_outputs else 1 / roots
        A, B, C = A * scale / scale[:, None], B / scale[:, None], plant.output * scale
        weight = np.eye(plant.states)
        if self._by_outputs:
            stable = np.linalg.eigvals(A).real.max() < -1e-9 * plant.transitions.norm
            # A loop gain near 1 in any units, which leaves room for delay.
            C = C / np.linalg.norm(C @ np.linalg.solve(A, B), 2) if stable else roots[:, None] * C
            weight = C.T @ C
        try:
            return B.T @ solve_continuous_are(A, B, weight, np.eye(plant.inputs)) / scale
        except (np.linalg.LinAlgError, ValueError) as error:
            raise InputError("the plant's (A, B) cannot be stabilised") from error

    @functools.cached_property
    def _fitted_follower(self) -> Cubic | Tone | None:
        """A follower that is fitted to the spectrum, or None if the series serves as well."""
        spectrum = self._spectrum
        if not spectrum.frequencies or self._series_is_exact(max(spectrum.frequencies)):
            return None
        response = functools.cache(self.response)
        better = feedforward.follower(response, self.series, spectrum)
        if isinstance(better, Cubic) and not spectrum.one_tone and len(spectrum.frequencies) > 2:
            miss = functools.partial(feedforward.miss, response, spectrum=spectrum, rows=slice(self._states, None))
            if miss(self.series) < max(1e-3, 1.2 * miss(better.matrix)):
                return None
        return better

    def _series_is_exact(self, omega: float) -> bool:
        """Return whether the series is exact up to this frequency.

        What the series leaves out is driven by the third derivative's state.
        """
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
