"""The gains of the linear-quadratic regulator and of the Kalman filter, for a sampled and delayed plant."""

import functools

import numpy as np
from scipy import linalg

from baselines.controllers.linear_model import LinearModel
from delay_gym import InputError
from delay_gym.plants import feedforward
from delay_gym.plants.feedforward import Complex
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

# Both Riccati equations need these to be above 0. The first is a share of the largest error weight.
_LEAST_COMMAND_WEIGHT = 1e-9
_LEAST_SENSOR_NOISE = 1e-3
# The reference's Taylor series is kept while it misses the exact feed-forward by less than this share. The first holds
# where the plant's own feed-forward is that series too.
_SERIES_TOLERANCE, _STRICT_TOLERANCE = 0.25, 1e-4


def largest_weight(nominal: NominalModel) -> float:
    return max(nominal.error_weights) or nominal.command_weight or 1.0


def cost_roots(model: LinearModel, effort: float, damping: float) -> tuple[Array, float]:
    """Of the cost's two parts, over the `largest_weight`. `damping` weighs the untracked states."""
    nominal = model.nominal
    largest = largest_weight(nominal)
    root = nominal.error_root * np.sqrt(
        1.0 if nominal.by_outputs else np.where(model.system.output.any(axis=0), 1.0, damping)
    )
    return root / np.sqrt(largest), np.sqrt(effort * (nominal.command_weight / largest or _LEAST_COMMAND_WEIGHT))


class Regulator:
    """command = −`feedback`·[x; η] + `on_force`·force + feed-forward, all at the command's arrival.

    Seen from the arrival, the delay is gone: the command acts for one period, within which falls one of the samples
    that are charged. The force is continued as a constant.
    """

    def __init__(self, model: LinearModel, effort: float, damping: float, delay: float, rates: Array) -> None:
        nominal = model.nominal
        plant = model.system
        n, m = plant.states, plant.inputs
        self._model = model
        self._until_charged = nominal.period - split_periods(delay, nominal.period)[1]
        whole, partial = (
            plant.transitions(each, rates, nominal.gain)[0] for each in (nominal.period, self._until_charged)
        )
        weights, root = cost_roots(model, effort, damping)
        # Next state: A·z + B·u + E·force. Root of the cost: C·z + D·u + F·force, less what is wanted.
        self.A, self.B, self.E = A, B, E = np.split(whole, [n + m, n + 2 * m], axis=1)
        self.C, self.D, _ = C, D, F = np.split(
            np.vstack([weights @ partial[:n], root * np.eye(m, n + 3 * m, n + m)]), [n + m, n + 2 * m], axis=1
        )
        scale = np.concatenate([plant.state_scale, np.full(m, model.input_scale)])
        P = solve_riccati("regulator", A, B, C.T @ C, D.T @ D, C.T @ D, scale, model.input_scale)
        self.cost_to_go = P
        self.curvature = D.T @ D + B.T @ P @ B
        self.feedback = K = np.linalg.solve(self.curvature, D.T @ C + B.T @ P @ A)
        self._closed = (A - B @ K).T
        self.weights = weights
        self._now, self._later = np.linalg.solve(self.curvature, D.T), np.linalg.solve(self.curvature, B.T)
        self._charge = (C - D @ K).T
        held = self._preview(1.0).real
        self.on_force = -held @ F - self._later @ np.linalg.solve(np.eye(n + m) - self._closed, P @ E)
        wanted = np.vstack([weights @ model.target_offset, root * nominal.trim])
        self.constant = held @ wanted + self.on_force @ model.force
        pushed = self._charge @ (wanted - F @ model.force) - self._closed @ P @ E @ model.force
        self.constant_pull = np.linalg.solve(np.eye(n + m) - self._closed, pushed)

    def _preview(self, turn: complex) -> Complex:
        """The command for a wanted root of the cost that is multiplied by `turn` each period."""
        ahead = np.linalg.solve(np.eye(len(self._closed)) - turn * self._closed, turn * self._charge)
        return self._now + self._later @ ahead

    def _wanted(self, omega: float) -> Complex:
        return self.weights @ self._model.target_response(omega) * np.exp(1j * omega * self._until_charged)

    def response(self, omega: float) -> Complex:
        wanted = self._wanted(omega)
        return self._preview(np.exp(1j * omega * self._model.nominal.period))[:, : len(wanted)] @ wanted

    def pull(self, omega: float) -> Complex:
        """For a reference exp(jωt). The cost from z on is zᵀ·`cost_to_go`·z − 2·zᵀ·(this + `constant_pull`) + const."""
        wanted = self._wanted(omega)
        turn = np.exp(1j * omega * self._model.nominal.period)
        return np.linalg.solve(np.eye(len(self._closed)) - turn * self._closed, self._charge[:, : len(wanted)] @ wanted)

    def series(self, lead: float = 0.0) -> Array:
        """The feed-forward for a reference that goes on as its Taylor polynomial, from `lead` before the arrival."""
        q = self._model.system.channels
        drift = functools.partial(feedforward.taylor, channels=q)
        wanted = self.weights @ self._model.target_series @ drift(self._until_charged)
        onward = drift(self._model.nominal.period)
        pushed = self._charge[:, : len(wanted)] @ wanted @ onward
        ahead = np.zeros((len(self._closed), 4 * q))
        # The drift is triangular, so four passes solve ahead = pushed + closed·ahead·onward.
        for _ in range(4):
            ahead = np.linalg.solve(
                np.eye(len(ahead)) - self._closed, pushed + self._closed @ ahead @ (onward - np.eye(4 * q))
            )
        return (self._now[:, : len(wanted)] @ wanted + self._later @ ahead) @ drift(lead)

    def gain(self, lead: float = 0.0) -> Array:
        """On [x; η; force; the features of the reference `lead` seconds before the arrival]."""
        model = self._model
        loose = model.is_exact and model.servo.follows_by_series and not model.nominal.by_outputs and not lead
        ahead = model.feedforward(
            lambda omega: self.response(omega) * np.exp(1j * omega * lead),
            self.series(lead),
            self.constant,
            _SERIES_TOLERANCE if loose else 0.0 if model.nominal.spectrum.one_tone else _STRICT_TOLERANCE,
        )
        return np.hstack([-self.feedback, self.on_force, ahead])


def sensor_variance(model: LinearModel) -> Array:
    floor = _LEAST_SENSOR_NOISE * (
        model.system.state_scale * min(model.nominal.spectrum.amplitude or 1, 1) if model.nominal.by_outputs else 1
    )
    return np.maximum(model.nominal.measurement_noise, floor) ** 2


def unmodelled(model: LinearModel) -> Array:
    """How far each state may stray from a linearisation in a period."""
    return model.nominal.plant.start_error * (0.0 if model.is_exact else 0.02)


def noise_unit(model: LinearModel) -> float:
    """What a force of 1 stands for in a filter's options: itself, unless the task goes by outputs."""
    return model.input_scale * (model.nominal.spectrum.amplitude or 1.0) if model.nominal.by_outputs else 1.0


def with_force(model: LinearModel) -> tuple[Array, Array, Array]:
    """Over a period: the matrix on [x; η; force], and the effects of a command and of a force on that."""
    nominal = model.nominal
    n, m = model.system.states, model.system.inputs
    whole = np.pad(model.system.transitions(nominal.period, nominal.rates, nominal.gain)[0], [(0, m), (0, 0)])
    state, command, force = np.split(whole, [n + m, n + 2 * m], axis=1)
    return np.hstack([state, force + np.eye(n + 2 * m, m, -n - m)]), command, force


def kalman(model: LinearModel, seen: Array, kicks: Array, sensor: Array) -> tuple[Array, Array]:
    """The steady-state gain from `seen`·[x; η; force] to that state, and the innovation's covariance."""
    scale = np.concatenate([model.system.state_scale, np.full(2 * model.system.inputs, model.input_scale)])
    size = np.sqrt(sensor)
    unit = float(np.abs(kicks / scale[:, None]).max()) or 1.0
    # With fewer sensors than inputs some forces cannot be seen, and are taken to fade very slowly.
    kept = 1 - 1e-6 * (len(seen) < model.system.inputs)
    P = solve_riccati(
        "Kalman filter",
        kept * with_force(model)[0].T,
        seen.T / size,
        kicks @ kicks.T,
        np.eye(len(seen)),
        None,
        1 / (scale * unit),
        1.0,
    )
    innovation = seen @ P @ seen.T + np.diag(sensor)
    return np.linalg.solve(innovation / size / size[:, None], seen @ P / size[:, None]).T / size, innovation


def filter_gain(model: LinearModel, force_noise: float, command_noise: float, drift: float) -> tuple[Array, Array]:
    """`kalman` for a measured x. The force is a random walk."""
    n, m = model.system.states, model.system.inputs
    _, command, force = with_force(model)
    walk = drift * np.sqrt(model.nominal.period) * np.eye(n + 2 * m, m, -n - m)
    kicks = noise_unit(model) * np.hstack([force_noise * force, command_noise * command, walk])
    kicks = np.hstack([kicks, np.eye(n + 2 * m, n) * unmodelled(model)])
    return kalman(model, np.eye(n, n + 2 * m), kicks, sensor_variance(model))


def solve_riccati(
    what: str, A: Array, B: Array, Q: Array, R: Array, cross: Array | None, scale: Array, input_scale: float
) -> Array:
    """In units where the states have the sizes `scale`, which the solver's own balancing does not find."""
    A, B = A * scale / scale[:, None], B * input_scale / scale[:, None]
    Q = Q * scale * scale[:, None]
    R = R * input_scale**2
    cross = None if cross is None else cross * scale[:, None] * input_scale
    for balanced in (False, True):
        try:
            P = linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2, s=cross, balanced=balanced)
            return P / scale / scale[:, None]
        except (np.linalg.LinAlgError, ValueError) as error:
            failure = error
    raise InputError(f"no stabilising {what} exists for this plant with these weights: {failure}")
