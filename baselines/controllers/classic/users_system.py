"""The user's own controller, given as a system of python-control or SciPy."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from baselines.controllers.classic.discretisation import difference_equation, refuse_other_period
from baselines.controllers.linear_model import OnOutputs, resting_command
from baselines.controllers.sample import Sample
from delay_gym import InputError
from delay_gym.estimation.estimator import Estimator
from delay_gym.plants.tracking import Tracking
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array

# The labels of the systems that `export` returns.
_EXPORTED = {"measurement", "reference", "reference_ahead"}
# An unstable controller behind a command limit is held this far out, instead of overflowing.
_FARTHEST = 1e100


class _OnSignals(OnOutputs):
    """A `system` whose inputs are the errors r − y, or r and then y, or else are labelled as an export's are."""

    name = "system"

    @classmethod
    def unmet_need(cls, tracking: Tracking) -> str | None:
        return None

    @classmethod
    def law_gains(cls, nominal: NominalModel) -> dict[str, float]:
        return {}

    @classmethod
    def other_options(cls) -> list[str]:
        return ["system"]

    @property
    def _labels(self) -> list[str]:
        """The signals that its inputs are labelled with, in their order and without their indices."""
        labels = getattr(self.options.get("system"), "input_labels", ())
        return list(dict.fromkeys(re.sub(r"\[\d+\]$|\d+$", "", each) for each in labels))

    def make_estimator(self) -> Estimator | None:
        # An export has its own.
        return None if "measurement" in self._labels else super().make_estimator()

    def choose_signals(self, inputs: int, outputs: int) -> None:
        plant = self.nominal.plant
        q = plant.channels
        sizes = {"e": q, "r": q, "y": q, "measurement": self.stated.sensors.count}
        sizes |= {"reference": 4 * q, "reference_ahead": 4 * q}
        labels = self._labels
        if len(labels) == 2 and not {"r", "y"}.isdisjoint(map(str.lower, labels)):
            # One of the two names says which is which.
            labels = ["y", "r"] if labels[0].lower() == "y" or labels[1].lower() == "r" else ["r", "y"]
        is_labelled = set(labels) == {"r", "y"} or ("measurement" in labels and set(labels) <= _EXPORTED)
        self._signals = labels if is_labelled else ["r", "y"] if (inputs, outputs) == (2 * q, plant.inputs) else ["e"]
        if (inputs, outputs) != (needed := sum(sizes[name] for name in self._signals), plant.inputs):
            takes = " and ".join(self._signals) if is_labelled else "the error r − y of each tracked output, or r and y"
            raise InputError(
                f"the controller has {inputs} input(s) and {outputs} output(s), but it needs {needed} and "
                f"{plant.inputs}: it takes {takes}, and gives each command"
            )

    def inputs(self, sample: Sample) -> Array:
        if "measurement" in self._signals:
            known = {"measurement": self.readings(sample), **vars(sample)}
        else:
            r, excess = sample.reference[: self.nominal.plant.channels], self.output_error(sample)
            known = {"e": -excess, "r": r, "y": r + excess}
        return np.vstack([known[name] for name in self._signals])


class UsersSystem(_OnSignals):
    """A linear system, without anti-windup. Its inputs and its output count from the plant's rest before any step."""

    def prepare(self) -> None:
        nominal = self.nominal
        self._matrix, self.memory_rows = difference_equation(self.options.get("system"), nominal.period)
        outputs, inputs = (size - self.memory_rows for size in self._matrix.shape)
        self.choose_signals(inputs, outputs)
        self._resting = resting_command(nominal)
        spectrum = nominal.spectrum
        rest = np.zeros((4 * nominal.plant.channels, 1))
        if not (nominal.plant.is_linear and spectrum.frequencies):
            rest[: nominal.plant.channels, 0] = spectrum.initial or spectrum.level
        errors = np.zeros((nominal.plant.states if self.estimator else self.stated.sensors.count, 1))
        self._inputs_at_rest = self.inputs(Sample(np.zeros(1), errors, rest, rest, np.zeros(0), np.zeros(0)))

    @property
    def law_operations(self) -> int:
        return int(np.count_nonzero(self._matrix)) + self.nominal.plant.output.size

    def law(self, sample: Sample) -> tuple[Array, Array]:
        moved = self._matrix @ np.vstack([sample.memory, self.inputs(sample) - self._inputs_at_rest])
        return self._resting + moved[self.memory_rows :], np.clip(moved[: self.memory_rows], -_FARTHEST, _FARTHEST)


class UsersNonlinearSystem(_OnSignals):
    """A `control.nlsys`, which sees the signals as they are and gives the whole command.

    A continuous one is integrated over each period with its inputs held.
    """

    linear = False
    counts_operations = False

    def prepare(self) -> None:
        system = self.options["system"]
        refuse_other_period(system, self.nominal.period)
        if None in (system.ninputs, system.noutputs, system.nstates):
            raise InputError("the controller must state its sizes: give control.nlsys its inputs, outputs and states")
        self.choose_signals(system.ninputs, system.noutputs)
        self.memory_rows = system.nstates
        self._output = _OnColumns(system.output, system.outfcn, system)
        self._update = _OnColumns(system.dynamics, system.updfcn, system)

    @property
    def law_operations(self) -> int:
        return 0

    def law(self, sample: Sample) -> tuple[Array, Array]:
        period = self.nominal.decision_period
        time, state, inputs = sample.step * period, sample.memory, self.inputs(sample)
        command = self._output(time, state, inputs)
        if not np.isfinite(command).all():
            raise InputError(f"the controller's output is not finite at t = {time.max():g} s")
        if not self.memory_rows:
            return command, state
        if self.options["system"].dt:
            return command, np.clip(self._update(time, state, inputs), -_FARTHEST, _FARTHEST)

        def slope(elapsed: float, flat: Array) -> Array:
            return self._update(time + elapsed, flat.reshape(state.shape), inputs).ravel()

        solved = solve_ivp(slope, (0, period), state.ravel(), rtol=1e-8, atol=1e-12, first_step=period)
        if not solved.success:
            raise InputError(f"the controller cannot be integrated at t = {time.max():g} s: {solved.message}")
        return command, np.clip(solved.y[:, -1].reshape(state.shape), -_FARTHEST, _FARTHEST)


class _OnColumns:
    """Applies a system's function to each column. The user's own is given all at once, while that is seen to agree."""

    def __init__(self, one: Callable[..., Any], raw: Callable[..., Any] | None, system: Any) -> None:
        self._one = one
        self._raw = raw
        self._parameters = system.params
        self._calls = 0

    def __call__(self, time: Array, state: Array, inputs: Array) -> Array:
        count = len(time)
        if self._raw is not None and count > 2:
            # Another column is checked at each call.
            self._calls += 1
            plain = self._column(time, state, inputs, self._calls % count)
            try:
                rows = self._raw(time, state.copy(), inputs.copy(), self._parameters)
                quick = np.array(np.broadcast_arrays(time, *(rows if len(plain) > 1 else [np.ravel(rows)]))[1:], float)
                if quick.shape == (len(plain), count) and np.allclose(quick[:, self._calls % count], plain, 1e-12, 0):
                    return quick
            except Exception:
                pass
            self._raw = None
        return np.stack([self._column(time, state, inputs, each) for each in range(count)], axis=1)

    def _column(self, time: Array, state: Array, inputs: Array, index: int) -> Array:
        return np.asarray(self._one(time[index], state[:, index].copy(), inputs[:, index].copy()), float)
