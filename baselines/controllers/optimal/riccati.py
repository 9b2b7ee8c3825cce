"""The gains of the linear-quadratic regulator, for a sampled and delayed plant."""

import functools

import numpy as np

from baselines.controllers.linear_model import LinearModel
from delay_gym.estimation.riccati import solve_riccati
from delay_gym.plants import feedforward
from delay_gym.plants.feedforward import Complex
from delay_gym.settings import scales
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.schedule import first
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

# The Riccati equation needs this to be above 0. It is a share of the largest error weight, for a usual command.
_LEAST_COMMAND_WEIGHT = 1e-9
# The reference's Taylor series is kept while it misses the exact feed-forward by less than this share. The first holds
# where the plant's own feed-forward is that series too.
_SERIES_TOLERANCE, _STRICT_TOLERANCE = 0.25, 1e-4
# How far ahead a regulator looks along a path, at most.
_MOST_PERIODS = 1000


def largest_weight(nominal: NominalModel) -> float:
    return max(nominal.error_weights) or nominal.command_weight or 1.0


def cost_roots(model: LinearModel, effort: float, damping: float) -> tuple[Array, float]:
    """Return the roots of the error's and the command's weights, as shares of the `largest_weight`.

    `damping` weighs the untracked states.
    """
    nominal = model.nominal
    largest = largest_weight(nominal)
    root = nominal.error_root * np.sqrt(
        1.0 if nominal.by_outputs else np.where(model.system.output.any(axis=0), 1.0, damping)
    )
    on_command = nominal.command_weight / largest or _LEAST_COMMAND_WEIGHT / max(nominal.input_scale, 1.0) ** 2
    return root / np.sqrt(largest), np.sqrt(effort * on_command)


def steady_share(nominal: NominalModel, effort: float) -> float:
    """Return the share of the command's weight that is on u − u_steady, and not on u − trim.

    That is all that `effort` adds to the task's own weight, so that detuning leaves no offset.
    """
    return 0.0 if nominal.legacy else max(1 - 1 / effort, 0.0)


def steady_shift(nominal: NominalModel, effort: float, force: Array, gain: Array, parameters: Array) -> Array | None:
    """Return how far the `steady_share` moves a nonlinear plan's cheapest command from the trim, if at all."""
    share = steady_share(nominal, effort)
    if not share or nominal.tracking.why_no_linear_model():
        return None
    return share * ((_steady_input(nominal, parameters) - force) / gain - nominal.trim)


def _steady_input(nominal: NominalModel, parameters: Array) -> Array:
    """Return the input that holds the set-point for each column of parameters, by a Newton step from the model's."""
    plant, rest = nominal.plant, nominal.tracking.linearisation
    if np.all(parameters == plant.parameter_column):
        return rest.input[:, None]
    ones = np.ones(parameters.shape[1])
    by_name = dict(zip(plant.parameters, parameters, strict=True))
    slope = plant.dynamics.function.unchecked(
        np.outer(rest.state, ones), np.outer(rest.input, ones), 0 * ones, **by_name
    )
    system = rest.system
    balance = np.block([[system.A, system.B], [system.output, np.zeros((len(system.output), plant.inputs))]])
    step = np.linalg.pinv(balance)[plant.states :, : plant.states] @ slope
    return rest.input[:, None] - step


def move_roots(nominal: NominalModel, smoothing: float) -> Array:
    """Return the roots of the moves' weights as a column, as shares of the `largest_weight`.

    `smoothing` charges a move at the rate limit as that many of the task's usual error, beside any `move_weight`.
    """
    stated = np.reshape(nominal.constraints.move_weight, (-1, 1)) / largest_weight(nominal)
    return np.sqrt(stated + smoothing * (scales.usual_error(nominal) / nominal.move) ** 2 if smoothing else stated)


def transition(nominal: NominalModel, seconds: float, rates: Array) -> Array:
    """Return the matrix from [z; command; force] to the regulator's z, `seconds` after the first arrival."""
    plant = nominal.path_system
    schedule = nominal.schedule
    moving = plant.states + plant.paths
    m = plant.inputs
    moved = plant.propagator(first(schedule.arrival_plan(), seconds), rates, nominal.gain, nominal.pending + 1)
    aged = np.eye(nominal.pending * m, moved.shape[1], moving)
    state, command, pending, force = np.split(np.vstack([moved, aged]), [moving, moving + m, -m], axis=1)
    return np.hstack([state, pending, command, force])


class Regulator:
    """The LQR command = −`feedback`·z + `on_force`·force + feed-forward, all at the command's first arrival.

    Seen from the arrival, the delay is gone: the command acts for one period, within which falls one of the samples
    that are charged. The force is continued as a constant. z is [x; η of each path], and then the `pending` commands.
    """

    def __init__(
        self, model: LinearModel, effort: float, damping: float, delay: float, rates: Array, smoothing: float = 0.0
    ) -> None:
        nominal = model.nominal
        plant = nominal.path_system
        n, m = plant.states, plant.inputs
        size = n + plant.paths + nominal.pending * m
        self._model = model
        self.until_charged = nominal.period - split_periods(delay, nominal.period)[1]
        whole, partial = (transition(nominal, each, rates) for each in (nominal.period, self.until_charged))
        weights, root = cost_roots(model, effort, damping)
        # Next state: A·z + B·u + E·force. Root of the cost: C·z + D·u + F·force, less what is wanted.
        self.A, self.B, self.E = A, B, E = np.split(whole, [size, size + m], axis=1)
        # The state at the charged sample, on [z; u; force]; and the command before, on z.
        self.when_charged = partial[:n]
        self.latest = np.eye(m, size, n + plant.paths)
        command = np.eye(m, size + 2 * m, size)
        on_moves = move_roots(nominal, smoothing)
        moves = (on_moves * (command - np.eye(m, size + 2 * m, n + plant.paths)))[on_moves[:, 0] > 0]
        share = steady_share(nominal, effort)
        charged_command = command + share / nominal.gain * np.eye(m, size + 2 * m, size + m)
        self.C, self.D, _ = C, D, F = np.split(
            np.vstack([weights @ partial[:n], root * charged_command, moves]), [size, size + m], axis=1
        )
        scale = np.concatenate([plant.state_scale, np.full(size - n, nominal.input_scale)])
        P = solve_riccati("regulator", A, B, C.T @ C, D.T @ D, C.T @ D, scale, nominal.input_scale)
        self.cost_to_go = P
        self.curvature = D.T @ D + B.T @ P @ B
        self.feedback = K = np.linalg.solve(self.curvature, D.T @ C + B.T @ P @ A)
        self._closed = (A - B @ K).T
        # From the target to what is wanted of the cost's first rows: the errors, and then any steady command.
        steady = root * share * model.steady_command
        self.weights = np.vstack([weights, steady]) if share else weights
        self._now, self._later = np.linalg.solve(self.curvature, D.T), np.linalg.solve(self.curvature, B.T)
        self._charge = (C - D @ K).T
        held = self._preview(1.0).real
        self.on_force = -held @ F - self._later @ np.linalg.solve(np.eye(size) - self._closed, P @ E)
        resting = root * (1 - share) * nominal.trim + steady @ model.target_offset
        wanted = np.vstack([weights @ model.target_offset, resting, np.zeros((len(moves), 1))])
        self.constant = held @ wanted + self.on_force @ model.force
        pushed = self._charge @ (wanted - F @ model.force) - self._closed @ P @ E @ model.force
        self.constant_pull = np.linalg.solve(np.eye(size) - self._closed, pushed)

    def _preview(self, turn: complex) -> Complex:
        """Return the command for a wanted root of the cost that is multiplied by `turn` each period."""
        ahead = np.linalg.solve(np.eye(len(self._closed)) - turn * self._closed, turn * self._charge)
        return self._now + self._later @ ahead

    def on_fading_force(self, kept: float) -> Array:
        """Return the command for a force of which the share `kept` is left after each period."""
        charged = self.weights @ self.when_charged[:, -self.B.shape[1] :]
        later = np.linalg.solve(np.eye(len(self._closed)) - kept * self._closed, self.cost_to_go @ self.E)
        return -self._preview(kept).real[:, : len(charged)] @ charged - self._later @ later

    def _wanted(self, omega: float) -> Complex:
        return self.weights @ self._model.target_response(omega) * np.exp(1j * omega * self.until_charged)

    def response(self, omega: float) -> Complex:
        wanted = self._wanted(omega)
        return self._preview(np.exp(1j * omega * self._model.nominal.period))[:, : len(wanted)] @ wanted

    def pull(self, omega: float) -> Complex:
        """Return the linear term of the cost to go, for a reference exp(jωt).

        The cost from z on is zᵀ·`cost_to_go`·z − 2·zᵀ·(this + `constant_pull`) + const.
        """
        wanted = self._wanted(omega)
        turn = np.exp(1j * omega * self._model.nominal.period)
        charged: Complex = self._charge[:, : len(wanted)] @ wanted
        return np.linalg.solve(np.eye(len(self._closed)) - turn * self._closed, charged).astype(complex)

    def series(self, lead: float = 0.0) -> Array:
        """Return the feed-forward for the reference's Taylor polynomial, taken `lead` before the arrival."""
        q = self._model.system.channels
        drift = functools.partial(feedforward.taylor, channels=q)
        wanted = self.weights @ self._model.target_series @ drift(self.until_charged)
        onward = drift(self._model.nominal.period)
        pushed = self._charge[:, : len(wanted)] @ wanted @ onward
        ahead: Array = np.zeros((len(self._closed), 4 * q))
        # The drift is triangular, so four passes solve ahead = pushed + closed·ahead·onward.
        for _ in range(4):
            ahead = np.linalg.solve(
                np.eye(len(ahead)) - self._closed, pushed + self._closed @ ahead @ (onward - np.eye(4 * q))
            )
        return (self._now[:, : len(wanted)] @ wanted + self._later @ ahead) @ drift(lead)

    def on_targets(self, horizon: int, least: int) -> Array:
        """Return the feed-forward of `horizon` periods, on the weighted targets at each charged sample from now.

        It looks as far ahead as matters, and at least `least` periods. The last target stands for all later ones.
        """
        rows = len(self.weights)
        pulls = [self._charge[:, :rows]]
        while len(pulls) < _MOST_PERIODS and np.abs(pulls[-1]).max() > 1e-3 * np.abs(pulls[0]).max():
            pulls.append(self._closed @ pulls[-1])
        count = max(horizon, least) + len(pulls)
        while len(pulls) < count:
            pulls.append(self._closed @ pulls[-1])
        by_lead = np.array([self._now[:, :rows], *(self._later @ pull for pull in pulls)])
        leads = np.arange(count) - np.arange(horizon)[:, None]
        gains = by_lead[leads.clip(0)] * (leads >= 0)[..., None, None]
        gains[:, -1] += self._preview(1.0).real[:, :rows] - gains.sum(axis=1)
        return gains.transpose(0, 2, 1, 3).reshape(-1, count * rows)

    def gain(self, lead: float = 0.0) -> Array:
        """Return the law's matrix on [z; force; the features of the reference `lead` seconds before the arrival]."""
        model = self._model
        loose = model.is_exact and model.servo.follows_by_series and not model.nominal.by_outputs and not lead
        ahead = model.feedforward(
            lambda omega: self.response(omega) * np.exp(1j * omega * lead),
            self.series(lead),
            self.constant,
            _SERIES_TOLERANCE if loose else 0.0 if model.nominal.spectrum.one_tone else _STRICT_TOLERANCE,
        )
        return np.hstack([-self.feedback, self.on_force, ahead])
