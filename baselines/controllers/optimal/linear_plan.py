"""The best commands within their limits over a horizon, for a linear plant."""

import copy
from typing import Self

import numpy as np

from baselines.controllers.linear_model import LinearModel
from baselines.controllers.optimal.projections import OntoBox, OntoLimits, Projection
from baselines.controllers.optimal.reference_path import ReferencePath, straight_on
from baselines.controllers.optimal.riccati import Regulator, largest_weight
from baselines.controllers.planning import Outlook
from delay_gym.plants.feedforward import Complex
from delay_gym.settings.nominal import NominalModel
from delay_gym.values import Array


class LinearPlan:
    """A planner within the limits, for a linear plant.

    A plan costs more than the regulator's own by a quadratic form in the difference of their commands.

    So the plan is the point within the limits that is nearest to what the regulator would do, and the endless rest of
    the episode is counted exactly.
    """

    def __init__(self, nominal: NominalModel, effort: float, damping: float, horizon: int, iterations: int) -> None:
        self.model = model = LinearModel(nominal, horizon * nominal.period)
        self.regulator = regulator = Regulator(model, effort, damping, nominal.delay, nominal.rates)
        m = nominal.plant.inputs
        rows, low, high, softness = _limited_rows(model, regulator, horizon)
        from_state, pushed, nudged = np.split(rows, [len(regulator.A), len(regulator.A) + m], axis=1)
        every = nudged @ np.tile(np.eye(m), (horizon, 1))
        constant = every @ regulator.constant + pushed @ model.force
        self._path = None
        if nominal.preview_steps:
            on_targets = regulator.on_targets(horizon, nominal.preview_steps)
            charged = regulator.until_charged + nominal.period * np.arange(
                on_targets.shape[1] // len(regulator.weights)
            )
            self._path = ReferencePath(nominal, charged, horizon * nominal.period)
            self._weights = regulator.weights
            ahead: Array = np.hstack([constant, nudged @ on_targets])
        else:
            ahead = _feedforward(model, regulator, nudged, constant)
        self._free = np.hstack([from_state, every @ regulator.on_force + pushed, ahead])
        self._commands = horizon * m
        project: OntoBox | OntoLimits
        if nominal.constraints.limits_plans:
            root = np.linalg.cholesky(np.linalg.inv(regulator.curvature))
            project = OntoLimits(nudged @ np.kron(np.eye(horizon), root), low, high, softness)
        else:
            project = OntoBox(nudged, regulator.curvature, low, high, iterations)
        self.project: Projection = project
        self.memory_rows = project.memory_rows
        self.operations = self._free.size + project.operations

    def with_projection(self, project: Projection) -> Self:
        twin = copy.copy(self)
        twin.project = project
        return twin

    def __call__(
        self, outlook: Outlook, memory: Array, periods: int, preview: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the planned commands, and the memory for `periods` later. An empty preview holds the reference."""
        model = self.model
        m = model.system.inputs
        batch = outlook.state.shape[1]
        if self._path and preview is not None:
            shown = preview if preview.size else np.tile(outlook.reference, (model.nominal.preview_steps, 1))
            path = self._path(outlook, shown)
            targets = model.nominal.tracking.target(path.reshape(len(path), -1)) - model.origin - model.target_offset
            wanted = (self._weights @ targets).reshape(len(self._weights), -1, batch).transpose(1, 0, 2)
            features: Array = np.vstack([np.ones(batch), wanted.reshape(-1, batch)])
        else:
            features = model.features(outlook.reference)
        plan, memory = self.project(self._free @ np.vstack([outlook.state, features]), memory, periods * m)
        return plan[: self._commands].reshape(-1, m, batch), memory


def _limited_rows(model: LinearModel, regulator: Regulator, horizon: int) -> tuple[Array, Array, Array, Array]:
    """Return what is limited over the horizon under the regulator, as rows on [z; force; a nudge to each command].

    The commands come first, then their moves and the outputs. With the rows come their lower and upper ends, and by
    how much each can be passed at a cost of 1.
    """
    nominal = model.nominal
    size, m = regulator.B.shape
    bounded = nominal.bounded_outputs
    z, force, nudges = np.split(np.eye(size + m + horizon * m), [size, size + m])
    slow = np.isfinite(nominal.move[:, 0])
    commands, moves, outputs = [], [], []
    for nudge in np.split(nudges, horizon):
        commands.append(command := nudge - regulator.feedback @ z)
        moves.append((command - regulator.latest @ z)[slow])
        outputs.append(bounded.matrix @ regulator.when_charged @ np.vstack([z, command, force]))
        z = regulator.A @ z + regulator.B @ command + regulator.E @ force
    at_origin = bounded.matrix @ model.origin
    soft = np.sqrt(largest_weight(nominal) / nominal.constraints.violation_weight)
    columns = (
        (nominal.limits[0], -nominal.move[slow], bounded.low - at_origin),
        (nominal.limits[1], nominal.move[slow], bounded.high - at_origin),
        (np.zeros((m, 1)), np.zeros((slow.sum(), 1)), np.full(at_origin.shape, soft)),
    )
    low, high, softness = (np.vstack([np.tile(part, (horizon, 1)) for part in parts]) for parts in columns)
    return np.vstack([*commands, *moves, *outputs]), low, high, softness


def _feedforward(model: LinearModel, regulator: Regulator, nudged: Array, constant: Array) -> Array:
    """Return the effect of the regulator's feed-forward over the horizon, on the features of the reference now."""
    nominal = model.nominal
    leads = nominal.period * np.arange(nudged.shape[1] // nominal.plant.inputs)
    spectrum = nominal.spectrum
    if spectrum.rough or (spectrum.settles and spectrum.frequencies):
        # It is no sum of known sines. Its higher derivatives, continued, would soon call for any command, and the
        # plan would prepare for that.
        q = nominal.plant.channels
        later = (regulator.series() @ straight_on(lead, q) for lead in leads[1:])
        return np.hstack([constant, nudged @ np.vstack([regulator.gain()[:, -4 * q :], *later])])

    def response(omega: float) -> Complex:
        return np.matmul(nudged, np.kron(np.exp(1j * omega * leads)[:, None], regulator.response(omega)))

    return model.feedforward(response, nudged @ np.vstack([regulator.series(lead) for lead in leads]), constant)
