"""The models that can be fitted, and their exact response to a held input.

Each is gain·e^(−dead_time·s) over (1 − s/p) for each of its poles p, over s if it integrates, and times (lead·s + 1) if
it has a zero. Its `shape` is the logarithm of a time, for two poles a ratio from 0 to 1, and for a zero the lead over
that time.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from baselines.identification.recording import HeldInput
from delay_gym.values import Array

# A ratio stays this far from 0 and 1, so that the two poles are finite and apart.
RATIO_MARGIN = 1e-7
MOST_LEAD = 100.0


@dataclass(frozen=True)
class Model:
    name: str
    order: int  # the number of poles
    # The shape's numbers, or an array of each -> what users are told, by name
    quantities: Callable[..., dict[str, Array]]
    integrates: bool = False
    has_zero: bool = False

    def poles(self, shape: Array) -> Any:
        named = self.quantities(*shape)
        if "damping" not in named:
            return -1 / np.array(list(named.values())[: self.order])
        return named["frequency"] * (-named["damping"] + np.array([1j, -1j]) * np.sqrt(1 - named["damping"] ** 2))

    def response(self, shape: Array, held: HeldInput, times: Array) -> Array:
        """Return the output with a gain of 1 and no dead time, from rest at the input's first level."""
        last = np.maximum(np.searchsorted(held.times, times, side="right") - 1, 0)
        since = np.maximum(times - held.times[last], 0)
        level = held.levels[last] - held.levels[0]
        total = held.integrals[last] + level * since if self.integrates else level
        poles = self.poles(shape)
        lead = self.quantities(*shape)["lead"] if self.has_zero else 0.0
        # A step's response is 1 + Σ residue·e^(pole·t). Of a complex pair, one pole gives half of the real sum.
        for index, pole in enumerate(poles[:1] if np.iscomplexobj(poles) else poles):
            others = np.delete(poles, index)
            residue = -np.prod(others / (others - pole)) * (1 + lead * pole) * (2 if np.iscomplexobj(poles) else 1)
            transient = _faded_changes(pole, held)[last] * np.exp(pole * since)
            total = total + np.real(residue * (transient - level) / pole if self.integrates else residue * transient)
        return total

    def free_motions(self, shape: Array, since: Array) -> list[Array]:
        """Return what the output can do on its own from an unknown state, which it was in where `since` is 0."""
        poles = self.poles(shape)
        started = since >= 0
        modes = [started * np.exp(pole * np.maximum(since, 0)) for pole in poles]
        return [modes[0].real, modes[0].imag] if np.iscomplexobj(poles) else modes


def _faded_changes(pole: complex, held: HeldInput) -> Any:
    """Solve z[k] = e^(pole·(t[k] − t[k−1]))·z[k−1] + change[k], as a bidiagonal system for any spacing."""
    bands = np.ones((2, len(held.times)), type(pole), order="F")
    bands[1, :-1] = -np.exp(pole * np.diff(held.times))
    return get_lapack_funcs("tbtrs", [bands])(bands, held.changes.astype(bands.dtype), uplo="L", diag="U")[0]


def _one_lag(log_lag: Array) -> dict[str, Array]:
    return {"lag": np.exp(log_lag)}


def _two_lags(log_sum: Array, evenness: Array) -> dict[str, Array]:
    """Return the two lags from the logarithm of their sum and their evenness.

    The evenness is 4·τ1·τ2/(τ1 + τ2)². Unlike the lags themselves, it stays well defined where they are equal.
    """
    apart = np.sqrt(1 - evenness)
    return {"lag": np.exp(log_sum) * (1 + apart) / 2, "second_lag": np.exp(log_sum) * (1 - apart) / 2}


def _two_lags_and_lead(log_sum: Array, evenness: Array, lead_over_sum: Array) -> dict[str, Array]:
    return _two_lags(log_sum, evenness) | {"lead": lead_over_sum * np.exp(log_sum)}


def _oscillation(log_time: Array, damping: Array) -> dict[str, Array]:
    return {"frequency": np.exp(-log_time), "damping": damping}


# The simplest first.
MODELS = {
    model.name: model
    for model in (
        Model("integrator", 0, dict, integrates=True),
        Model("lag", 1, _one_lag),
        Model("integrator-lag", 1, _one_lag, integrates=True),
        Model("two-lags", 2, _two_lags),
        Model("oscillating", 2, _oscillation),
        Model("two-lags-zero", 2, _two_lags_and_lead, has_zero=True),
    )
}
