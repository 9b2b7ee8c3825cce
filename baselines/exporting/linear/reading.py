"""Reads a controller's step off its own code, as matrices with a few operations between them.

A controller calls a method for each thing that is not a fixed matrix: a limit, the anti-windup, a gain that changes
with the step, the solver of a plan. In a copy, these methods are cut out: their arguments become outputs, and their
results further inputs. What is left must be affine, and is read by probing. Any other law fails that test.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.optimal.mpc import MPC
from baselines.controllers.optimal.projections import OntoBox, OntoLimits
from baselines.controllers.sample import Sample
from delay_gym import InputError, Settings
from delay_gym.estimation.kalman import KalmanFilter
from delay_gym.values import Array

# Probes are this large, so that the rounding of a constant term does not show in the slopes.
_PROBE = 2.0**30
# Some laws take a derivative by differences, whose rounding is far above that of a product.
_ROUNDING = 1e-7
# A number below this share of the terms beside it is only their rounding.
_CANCELLED = 1e-13
# What was read at the last of these steps must hold at all of them.
_LATER_STEPS = np.append(np.arange(1.0, 9), np.geomspace(10, 1e9, 17).round())


class NotLinearError(InputError):
    """Raised if a controller's step is more than fixed matrices and the operations that can be exported."""


@dataclass(frozen=True)
class Operation:
    """A method of the controller or of its estimator. `apply` takes the controller, the step and each argument."""

    name: str
    apply: Callable[..., Array]
    arguments: tuple[int, ...]  # their sizes
    size: int


@dataclass(frozen=True)
class Program:
    """One step of a controller. The last operation clips the command, and gives it.

    The matrices take [1; each of the `signals`; the `sent` commands, newest first; the memory; each operation's result]
    to [each operation's arguments; the next memory]. An operation depends on no later one. A rate limit and a
    deadband stand around all that, as they do around a law's `decide`.
    """

    controller: Controller
    settings: Settings
    signals: dict[str, int]
    operations: list[Operation]
    first: Array
    later: Array

    @property
    def sent(self) -> Array:
        """The commands that count as sent before the first step."""
        return np.tile(self.controller.stated.trim[:, 0], self.controller.kept_ages)

    @property
    def start(self) -> Array:
        """The state is [the commands sent; the memory]."""
        return np.append(self.sent, np.zeros(self.controller.all_memory_rows))

    def step(self, count: int, state: Array, signals: Array) -> tuple[Array, Array]:
        """Return the command and the next state, after `count` earlier steps."""
        matrix = self.later if count else self.first
        law = controller = self.controller
        steps = np.array([count])
        sent, memory = state[: len(self.sent)].reshape(controller.kept_ages, -1, 1), state[len(self.sent) :]
        felt = sent
        if controller.is_constrained:
            law, felt = controller.moving_on(sent, memory[:, None], steps), controller.stated.felt(sent)
        known = np.concatenate([[1.0], signals, felt.ravel(), memory])
        for operation in self.operations:
            *arguments, matrix = np.split(matrix, np.cumsum(operation.arguments))
            result = operation.apply(law, steps, *(each[:, : len(known)] @ known[:, None] for each in arguments))
            known = np.append(known, result)
        command = (controller.as_sent(result, sent) if controller.is_constrained else result)[:, 0]
        return command, np.concatenate([command, state[: len(self.sent) - len(command)], matrix @ known])


def solver_of(controller: Controller) -> OntoBox | OntoLimits | None:
    """Return what puts the controller's plan within the limits, if it has a linear plan with limits."""
    found = controller.projection if isinstance(controller, MPC) else None
    return found if isinstance(found, OntoBox | OntoLimits) else None


def read_program(controller: Controller, settings: Settings) -> Program:
    if not (controller.linear or (isinstance(controller, MPC) and controller.projection)):
        raise NotLinearError("its law is not linear")
    if controller.waits and any(controller.stated.path_delays) and controller.stated.constraints.limits_rate:
        raise NotLinearError("it waits for the slowest input, which is not exported under a rate_limit")
    rows = 4 * settings.plant.channels
    signals = {"measurement": controller.stated.sensors.count, "reference": rows}
    if settings.preview or settings.is_foreseeable:
        signals["reference_ahead"] = rows
    if controller.reads_preview and controller.stated.preview_steps:
        signals["preview"] = controller.stated.preview_steps * rows
    known = sum(signals.values()) + controller.kept_ages * settings.plant.inputs + controller.all_memory_rows
    operations = _cut_step(controller, signals, np.ones(1), np.zeros((known, 1)))[1]

    def outputs(steps: Array, columns: Array) -> Array:
        return _cut_step(controller, signals, steps, columns)[0]

    size = known + sum(each.size for each in operations)
    first, later = (_affine(outputs, size, steps) for steps in (0 * _LATER_STEPS, _LATER_STEPS))
    for matrix in (first, later):
        _clear_cancelled(matrix, signals, settings)
    if "reference_ahead" in signals:
        ahead = 1 + signals["measurement"] + rows + np.arange(rows)
        if not (first[:, ahead].any() or later[:, ahead].any()):
            del signals["reference_ahead"]
            first, later = (np.delete(each, ahead, axis=1) for each in (first, later))
    return Program(controller, settings, signals, operations, first, later)


def _clear_cancelled(matrix: Array, signals: dict[str, int], settings: Settings) -> None:
    """Zero the weights on the reference that are only rounding, each weighed as a change per period.

    A law that needs no derivative of the reference should show none.
    """
    measured = signals["measurement"]
    per_period = np.repeat(settings.period ** -np.arange(4.0), settings.plant.channels)
    scales = np.append(np.ones(measured), np.resize(per_period, sum(signals.values()) - measured))
    weights = matrix[:, 1 : 1 + len(scales)]
    sizes = np.abs(weights) * scales
    weights[:, measured:][sizes[:, measured:] < _CANCELLED * sizes.max(axis=1, keepdims=True)] = 0


def _cut_step(
    controller: Controller, signals: dict[str, int], steps: Array, columns: Array
) -> tuple[Array, list[Operation]]:
    """Return the rows of a `Program` for its columns without the 1. Results that the columns leave out are 0."""
    stated = controller.stated
    inputs = stated.plant.inputs
    sizes = [*signals.values(), controller.kept_ages * inputs, controller.all_memory_rows]
    *parts, sent, memory, results = np.split(columns, np.cumsum(sizes))
    given = dict(zip(signals, parts, strict=True))
    measurement, reference = given["measurement"], given["reference"]
    operations: list[Operation] = []
    rows: list[Array] = []

    def cut(name: str, apply: Callable[..., Array], size: int | None = None) -> Callable[..., Array]:
        def noted(*arguments: Array) -> Array:
            shape = (size, len(steps)) if size else apply(controller, steps, *arguments).shape
            used = sum(each.size for each in operations)
            operations.append(Operation(name, apply, tuple(map(len, arguments)), shape[0]))
            rows.extend(arguments)
            return results[used : used + shape[0]].copy() if len(results) else np.zeros(shape)

        return noted

    twin = copy.copy(controller)
    if isinstance(controller, MPC) and (solver := solver_of(controller)):

        def first_command(law: Controller, step: Array, free: Array, pressure: Array) -> Array:
            plan, pressure = solver(free, pressure, inputs)
            return np.vstack([plan[:inputs], pressure])

        # Its size is given, since solving for the probes would take long.
        planned = cut("planned", first_command, inputs + solver.memory_rows)

        def project(free: Array, pressure: Array, _: int) -> tuple[Array, Array]:
            result = planned(free, pressure)
            return result[:inputs], result[inputs:]

        twin = controller.with_projection(project)
    for name in ("clipped", "excess", "unless_winding_up"):
        setattr(twin, name, cut(name, lambda law, _, *arguments, name=name: getattr(law, name)(*arguments)))
    if isinstance(controller.estimator, KalmanFilter):
        corrections = cut("corrections", lambda law, *arguments: law.estimator.corrections(*arguments))
        twin.estimator = copy.copy(controller.estimator)
        vars(twin.estimator)["corrections"] = lambda _, innovation: corrections(innovation)
    # As the environment builds an observation.
    error = stated.sensors.difference(measurement, stated.sensors(stated.tracking.target(reference)))
    later = given["reference_ahead"] if "reference_ahead" in given else stated.continued(stated.delay)(reference)
    commands = sent.reshape(controller.kept_ages, inputs, -1)
    sample = Sample(steps, error, reference, later, commands, memory.copy())
    sample.preview = given.get("preview", sample.preview)
    command, memory = twin.decide(sample)
    twin.clipped(command)
    return np.vstack([*rows, memory]), operations


def _affine(function: Callable[[Array, Array], Array], size: int, steps: Array) -> Array:
    """Return the matrix on [1; columns], which must hold at each of the `steps` and for columns of any size."""
    units = np.hstack([np.zeros((size, 1)), _PROBE * np.eye(size)])
    offset, moved = np.split(function(np.full(size + 1, steps[-1]), units), [1], axis=1)
    changes = moved - offset
    # BLAS may round the same constant term differently from column to column.
    changes[np.abs(changes) < _CANCELLED * np.abs(offset).max()] = 0
    matrix = np.hstack([offset, changes / _PROBE])
    random = np.random.default_rng(0)
    probes = random.normal(size=(size, len(steps))) * random.permutation(np.geomspace(1e-3, 1e6, len(steps)))
    extended = np.vstack([np.ones(len(steps)), probes])
    residual = np.abs(matrix @ extended - function(steps, probes))
    # A row may be nothing but the rounding of terms that cancel.
    terms = np.abs(matrix) @ np.abs(extended)
    if not (residual <= _ROUNDING * (terms + _ROUNDING * terms.max(axis=0))).all() or not math.isfinite(terms.max()):
        raise NotLinearError("its law is not linear in the measurement and the reference, or depends on the time")
    return matrix
