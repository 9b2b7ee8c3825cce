"""The paper's second law, which speeds up the actuator with an estimate of it."""

from typing import ClassVar

import numpy as np

from baselines.controllers.law import Gain, Options
from baselines.controllers.paper.derivative import Derivative
from baselines.controllers.paper.estimates import Luenberger, OpenLoop, Supplied
from delay_gym import InputError, values
from delay_gym.settings.nominal import INSTANT, NominalModel
from delay_gym.values import Array

_OBSERVER_SPEEDUP = 3.0


class ObserverBased(Derivative):
    """The paper's law that also speeds up the actuator: η̄″ = η̂ + (γ/λ)·(η̄ − η̂) + (dη̄/dt)/λ."""

    name = "observer"
    gist = "observes the actuator"
    colour = "#6677CC"
    meanings: ClassVar = {
        "gamma": "γ, in 1/s, by default λ. For several inputs: a number, a matrix's diagonal, or all its rows",
        "observer": 'how η̂ is found. `"open_loop"`, the default, runs the actuator\'s model, and `"luenberger"` '
        "corrects that by the measured state. A function `(eta, u, x_before, x, t)` returns η̂ from its "
        "last value, the mean command since, the states measured then and now, and the time",
        "observer_rate": "how fast the Luenberger observer's error fades, in 1/s, by default 3λ; or a function of "
        "`(error, t)`",
    }

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        # One Γ for all inputs can be tuned only from one λ.
        tunable = len(set(nominal.actuator_rate)) == 1 and nominal.rates.max() < INSTANT
        return dict(nominal.plant.gains) | ({"gamma": nominal.actuator_rate[0]} if tunable else {})

    @classmethod
    def other_options(cls) -> list[str]:
        return [*super().other_options(), "gamma", "observer", "observer_rate"]

    def _gain(self, key: str, value: object) -> Gain:
        # The matrix is read in `prepare`.
        return 0.0 if key == "gamma" else super()._gain(key, value)

    def prepare(self) -> None:
        if "gamma" in self.nominal.plant.gains:
            raise InputError(f"the plant's gain 'gamma' clashes with the option of {self.name!r}: rename it")
        self._gamma = gamma_matrix(self.nominal, self.options["gamma"]) if "gamma" in self.options else None
        super().prepare()

    def _make_observer(self) -> OpenLoop | Luenberger | Supplied:
        kind, rate = (_imported(key, self.options.get(key)) for key in ("observer", "observer_rate"))
        if callable(kind):
            if rate is not None:
                raise values.refuse("observer_rate", rate, "left out with an observer of your own")
            return Supplied(self.nominal, kind)
        if callable(rate) and kind in (None, "luenberger"):
            return Luenberger(self.nominal, rate)
        rates = observer_rates(self.nominal, self.options)
        return OpenLoop(self.nominal) if kind != "luenberger" and rate is None else Luenberger(self.nominal, rates)

    def _towards(self, wanted: Array, rate: Array, actuator: Array, rates: Array) -> Array:
        if self._gamma is not None:
            return actuator + (self._gamma @ (wanted - actuator) + rate) / rates
        if np.ndim(self.gains.get("gamma", 0.0)):
            return actuator + (self.gains["gamma"] * (wanted - actuator) + rate) / rates
        return wanted + rate / rates


def gamma_matrix(nominal: NominalModel, value: object) -> Array:
    """Return Γ from one number, its diagonal, or all its rows."""
    inputs = nominal.plant.inputs
    if nominal.rates.max() >= INSTANT:
        raise values.refuse("gamma", value, "left out when an actuator has no lag")
    if not (values.is_sequence(value) and len(value) and all(map(values.is_sequence, value))):
        return np.diag(values.one_each("gamma", value, inputs, positive=True))
    matrix = np.array([values.one_each("gamma", row, inputs) for row in value])
    if len(matrix) != inputs or np.linalg.eigvalsh(matrix + matrix.T)[0] <= 0:
        raise values.refuse("gamma", value, f"a positive definite matrix of shape ({inputs}, {inputs})")
    return matrix


def observer_rates(nominal: NominalModel, options: Options) -> Array:
    """Return the diagonal of Ω, the rates at which the observer's error fades."""
    kind = options.get("observer")
    rate = options.get("observer_rate")
    if any(callable(each) or ":" in str(each) for each in (kind, rate)):
        raise InputError(
            "the rate of an observer that is a function is not known: give its least as observer_rate alone"
        )
    kind = values.choice(
        "observer", kind or ("open_loop" if rate is None else "luenberger"), ["open_loop", "luenberger"]
    )
    if rate is None:
        return nominal.rates[:, 0] * (_OBSERVER_SPEEDUP if kind == "luenberger" else 1.0)
    if kind == "open_loop":
        raise values.refuse("observer_rate", rate, "left out with observer='open_loop', whose rate is λ")
    return np.array(values.one_each("observer_rate", rate, nominal.plant.inputs, positive=True))


def _imported(name: str, value: object) -> object:
    return values.import_object(name, value) if isinstance(value, str) and ":" in value else value
