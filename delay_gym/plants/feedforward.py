"""A linear filter's output for the reference, from nothing but r and its three derivatives at one instant.

The filter's Taylor series in those derivatives diverges when it has a mode slower than the reference. But four values
fix a sine, so for a sine the output is exact. For any other reference it is the cubic that fits the filter best where
the reference has its energy.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from delay_gym.compiling.tracer.array_rules import sparse_product
from delay_gym.compiling.tracer.traced import Traced, computed
from delay_gym.values import Array

Complex = NDArray[np.complex128]
# ω -> the (rows, q) response to exp(jωt) on each channel.
Response = Callable[[float], Complex]
_TERM_COUNTS = (4, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_SAMPLES = 512


@dataclass(frozen=True)
class Spectrum:
    """What the stated settings say about the reference."""

    frequencies: tuple[float, ...] = ()  # rad/s; none if it is constant between jumps
    weights: tuple[float, ...] = ()  # the size of r there
    one_tone: bool = False  # each channel is one sine at any instant, within the span of `frequencies`
    settles: bool = True  # it can have a constant part
    level: tuple[float, ...] = (0.0,)  # that it settles at, typically: of each channel, or one for all
    amplitude: float = 0.0  # the largest that it can have, or a step's height
    usual_amplitude: float = 0.0
    initial: tuple[float, ...] | None = None  # the level before a step
    starts_steady: bool = False  # the actuator then gives what holds that level
    rough: bool = False  # its second and third derivatives tell little of where it goes
    jump: float = 0.0  # the height of its largest step
    foresight: float = math.inf  # the seconds for which a rough one may be continued from its derivatives

    @property
    def is_drawn_tone(self) -> bool:
        return self.one_tone and max(self.frequencies) > min(self.frequencies) * (1 + 1e-9)

    @property
    def usual_frequency(self) -> float:
        return 0.0 if self.settles else float(np.average(self.frequencies, weights=self.weights))


def sampled_spectrum(signal: Callable[[Array], Array], duration: float, level_of_each: bool = False) -> Spectrum:
    """Return a signal's spectrum, from the windowed one of its slope, which has no constant part to leak."""
    r, slope, _, third = signal(np.linspace(0, duration, _SAMPLES)).reshape(4, -1, _SAMPLES)
    window = np.hanning(_SAMPLES)
    omega = 2 * np.pi * np.fft.rfftfreq(_SAMPLES, duration / (_SAMPLES - 1))[1:]
    size = np.linalg.norm(np.fft.rfft(slope * window)[:, 1:], axis=0) / omega
    kept = size > 0.05 * size.max()
    omega, size = omega[kept], size[kept]
    most = float(np.abs(r).max())
    levels = np.median(r, axis=1) if level_of_each else np.full(1, np.median(r))
    level = tuple(np.where(np.abs(levels) > 0.25 * most, levels, 0.0).tolist())
    # A sum of those sines has a third derivative of a known size beside its slope. Corners and noise do not.
    found = np.linalg.norm(third * window) * np.linalg.norm(size * omega)
    expected = np.linalg.norm(slope * window) * np.linalg.norm(size * omega**3)
    rough = not expected / 2 < found < 2 * expected
    return Spectrum(tuple(omega), tuple(size), False, True, level, most, most, rough=rough)


def product(matrix: Array, rows: Any) -> Any:
    """Return matrix @ rows term by term, for symbols too, and with the same rounding in a batch of any size."""
    if isinstance(rows, Traced):
        return computed(np.matmul, sparse_product, matrix, rows)
    return sum(np.multiply.outer(column, row) for column, row in zip(matrix.T, rows, strict=True))


@dataclass(frozen=True, eq=False)
class Cubic:
    """A matrix on the reference's 4·q rows. `fourth` weighs r and r̈ into the fourth derivative."""

    matrix: Array
    fourth: tuple[float, float] = (0.0, 0.0)

    def __call__(self, reference: Any) -> Any:
        return product(self.matrix, reference)

    def part(self, rows: slice) -> "Cubic":
        return Cubic(self.matrix[rows], self.fourth)

    def fourth_derivative(self, reference: Array) -> Array:
        r, _, second, _ = np.split(reference, 4)
        return self.fourth[0] * r + self.fourth[1] * second


@dataclass(frozen=True, eq=False)
class Tone:
    """The filter Re H(jω)·r + Im H(jω)·ṙ/ω, with both factors as Chebyshev series in √ω."""

    low: float
    high: float
    series: Array  # (terms, rows, 2·q)

    def __call__(self, reference: Any) -> Any:
        q = len(reference) // 4
        terms = self.basis(reference)
        if isinstance(terms, Traced):
            return sum(product(self.series[..., k].T, terms[:, k % q]) * reference[k] for k in range(2 * q))
        return sum(
            np.einsum("tr,t...->r...", self.series[..., k], terms[:, k % q]) * reference[k] for k in range(2 * q)
        )

    def basis(self, reference: Any) -> Any:
        """Return each Chebyshev polynomial at each channel's frequency."""
        low, high = self.low**0.5, self.high**0.5
        point = (np.sqrt(np.sqrt(self._squared_frequency(reference))) - (low + high) / 2) * (2 / (high - low))
        twice = 2.0 * point
        terms = [point * 0.0 + 1.0, point]
        while len(terms) < len(self.series):
            terms.append(twice * terms[-1] - terms[-2])
        return np.stack(terms)

    def part(self, rows: slice) -> "Tone":
        return Tone(self.low, self.high, self.series[:, rows])

    def fourth_derivative(self, reference: Array) -> Array:
        return -self._squared_frequency(reference) * np.split(reference, 4)[2]

    def _squared_frequency(self, reference: Any) -> Any:
        q = len(reference) // 4
        middle = ((self.low + self.high) / 2) ** 2
        r, first, second, third = (reference[k * q : (k + 1) * q] for k in range(4))
        squared = -(middle * r * second + first * third) / (middle * r * r + first * first + 1e-300)
        return np.minimum(np.maximum(squared, self.low**2), self.high**2)


def series_response(series: Array, omega: float) -> Complex:
    return sum(block * (1j * omega) ** order for order, block in enumerate(np.split(series, 4, axis=1)))  # type: ignore[misc, return-value]


def miss(response: Response, series: Array, spectrum: Spectrum, rows: slice = slice(None)) -> float:
    """Return how far a cubic is from the filter over the spectrum, as a share of the filter's output."""
    true = np.array([response(omega)[rows] for omega in spectrum.frequencies])
    made = np.array([series_response(series[rows], omega) for omega in spectrum.frequencies])
    weights = np.reshape(spectrum.weights, (-1, 1, 1))
    return float(np.linalg.norm(weights * (made - true)) / (np.linalg.norm(weights * true) + 1e-300))


def follower(response: Response, series: Array, spectrum: Spectrum) -> Cubic | Tone:
    """Return a filter on the reference's rows that has this `response` over the spectrum.

    `series` is the filter's Taylor series, whose first block is the response to a constant.
    """
    if spectrum.is_drawn_tone:
        return _converged_tone(response, min(spectrum.frequencies), max(spectrum.frequencies))
    omega, weights = np.array(spectrum.frequencies), np.array(spectrum.weights)[:, None]
    true = np.array([response(each) for each in omega])
    constant = np.split(series, 4, axis=1)[0]
    scale = float(np.average(omega, weights=weights[:, 0])) or 1.0
    real, imaginary = (part.reshape(len(omega), -1) for part in (true.real - constant, true.imag))
    even, odd = (((1j * omega[:, None] / scale) ** np.array(orders)) for orders in ([0, 2], [1, 3]))
    even = even.real * [not spectrum.settles, 1.0]
    # Where the spectrum is too narrow to fix all four blocks, the least ones are taken.
    (zeroth, second), (first, third) = (
        np.linalg.lstsq(weights * basis, weights * wanted, rcond=1e-3)[0]
        for basis, wanted in ((even, real), (odd.imag, imaginary))
    )
    blocks = [block.reshape(constant.shape) / scale**k for k, block in enumerate((zeroth, first, second, third))]
    fourth = np.linalg.lstsq(weights * even, weights[:, 0] * omega**4 * (not spectrum.settles), rcond=1e-3)[0]
    return Cubic(np.hstack([constant + blocks[0], *blocks[1:]]), (fourth[0], fourth[1] / scale**2))


def continuation(spectrum: Spectrum, channels: int, leads: Array, series: Array | None = None) -> Cubic | Tone:
    """Return the filter from the reference's 4·q rows now to those at each lead.

    A `series` is kept if its error in r is small.
    """
    unit = np.eye(channels)

    def response(omega: float) -> Complex:
        return np.kron(np.outer(np.exp(1j * omega * leads), (1j * omega) ** np.arange(4)).reshape(-1, 1), unit)  # type: ignore[return-value]

    if spectrum.rough and leads.max() > spectrum.foresight:
        return Cubic(np.vstack([taylor(min(lead, spectrum.foresight), channels) for lead in leads]))
    if series is not None and (not spectrum.frequencies or miss(response, series, spectrum, slice(channels)) < 0.02):
        return Cubic(series)
    held = np.kron(np.tile(np.diag([1.0, 0, 0, 0]), (len(leads), 1)), unit)
    return follower(response, held, spectrum) if spectrum.frequencies else Cubic(held)


def taylor(seconds: float, channels: int) -> Array:
    """Return the matrix that moves the reference's rows on along their Taylor polynomial."""
    rows = [[seconds ** (k - j) / math.factorial(k - j) if k >= j else 0 for k in range(4)] for j in range(4)]
    return np.kron(rows, np.eye(channels))


def tone(response: Response, low: float, high: float, terms: int) -> Tone:
    points = chebyshev.chebpts1(terms)
    omegas = ((low**0.5 + high**0.5) / 2 + points * (high**0.5 - low**0.5) / 2) ** 2
    true = np.array([np.hstack([(value := response(omega)).real, value.imag / omega]) for omega in omegas])
    weights = chebyshev.chebvander(points, terms - 1).T * np.where(np.arange(terms), 2, 1)[:, None] / terms
    return Tone(low, high, np.tensordot(weights, true, 1))


def _converged_tone(response: Response, low: float, high: float) -> Tone:
    for terms in _TERM_COUNTS:
        series = (found := tone(response, low, high, terms)).series
        sizes = np.abs(series).max(axis=(0, 2))
        left = float((np.abs(series[-2:]).max(axis=(0, 2)) / (sizes + 1e-6 * sizes.max())).max())
        if left < 1e-9:
            break
    if left > 1e-3:
        warnings.warn(
            f"the plant all but blocks a frequency between {low:g} and {high:g} rad/s, so its feed-forward is not "
            "exact there: narrow the reference's omega",
            stacklevel=2,
        )
    return found
