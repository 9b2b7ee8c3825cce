"""The extended Kalman filter of the state, the disturbance and the drawn parameters together."""

import numpy as np
from numpy.typing import NDArray

from delay_gym.estimation.estimator import Evidence
from delay_gym.estimation.extended import ExtendedKalmanFilter, differences
from delay_gym.estimation.noise import Noise
from delay_gym.estimation.sampled import Lifted
from delay_gym.estimation.unknowns import Unknowns
from delay_gym.settings import scales
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.schedule import Piece
from delay_gym.values import Array, each_channel, low_high

# For what the settings do not state, as shares of a usual force: the load at the start, its change in a period, and
# white noise on the force.
_FIRST_LOAD, _LOAD_DRIFT, _FORCE_NOISE = 0.01, 0.0003, 0.003
# A parameter's change in a period, as a share of its spread. Without any, a filter never recovers from a wrong start.
_PARAMETER_DRIFT = 0.001


class JointFilter(ExtendedKalmanFilter):
    """A filter of [x; η of each path; the `Unknowns`], whose prior and noise follow from the stated ranges.

    `mismatch` scales the noise that stands for errors of the model and of timing, and `drift` how fast the load and
    the parameters may change beyond what is stated.
    """

    def __init__(self, nominal: NominalModel, mismatch: float, drift: float) -> None:
        super().__init__(nominal, Noise())
        plant = nominal.plant
        n, m = plant.states, plant.inputs
        self.unknowns = unknowns = Unknowns(nominal)
        self._lifted = lifted = Lifted(nominal.schedule, nominal.sensor_delays, n, unknowns.count)
        self._mismatch = mismatch
        self._periods = round(nominal.decision_period / nominal.period)
        self._command = _usual_command(nominal)
        force = nominal.gain * self._command
        self._spread = unknowns.spread.copy()
        self._spread[:m] = np.hypot(unknowns.spread[:m], _FIRST_LOAD * force)
        self._walk = (
            drift * np.sqrt(self._periods) * np.vstack([_LOAD_DRIFT * force, _PARAMETER_DRIFT * self._spread[m:]])
        )
        self._walk[unknowns.gust] = 0.0
        news = np.tile(unknowns.spread[unknowns.gust], (self._periods, 1))
        self._news = news * np.sqrt(1 - unknowns.kept**2)
        states = self._state_sizes()
        late = np.full(lifted.size - lifted.force.stop, np.sqrt(self._sensor.max()))
        commands = self._command[:, 0]
        # After z comes what a gust gains in each period, as in `_predict`.
        self._sizes = np.concatenate([states, commands[self._path_inputs], self._spread[:, 0], late, news[:, 0]])
        self.memory_rows = lifted.size * (1 + lifted.size)
        flows = (len(self._sizes) + 1) * unknowns.operations(nominal.schedule.period_plan())
        flows *= 1 + int(np.count_nonzero(nominal.sensor_delays))
        readings = (lifted.size + 2) * nominal.sensors.operations
        self.operations = (
            flows + readings + (2 * lifted.size + len(self._sizes) + 3 * nominal.sensors.count) * lifted.size**2
        )

    def _state_sizes(self) -> Array:
        """Return how far each state may be off at the start, or is moved by a usual command in one decision."""
        nominal = self.nominal
        rest = np.vstack([nominal.tracking.resting_target, nominal.trim[self._path_inputs]])
        m = nominal.plant.inputs
        commands = nominal.trim + 1e-3 * self._command * np.eye(m, m + 1)
        held = np.broadcast_to(commands, (nominal.schedule.ages, m, m + 1))
        ones = np.ones(m + 1)
        plan = nominal.schedule.period_plan()
        moved = self.unknowns.moved(rest * ones, held, plan, self.unknowns.mean * ones, 0 * ones)[
            : nominal.plant.states
        ]
        sizes = np.linalg.norm(np.hstack([self._start_error_root, 1e3 * (moved[:, :-1] - moved[:, -1:])]), axis=1)
        return np.where(sizes > 0, sizes, sizes.max())

    def _first_guess(self, target: Array) -> tuple[Array, Array]:
        nominal = self.nominal
        lifted = self._lifted
        x, nudges = self._nudged(target)
        z, by_state = differences(lifted.at_start(x, 0 * x, nominal.sensors), nudges)
        z[lifted.states : lifted.moving] = nominal.trim[self._path_inputs]
        z[lifted.force] = self.unknowns.mean
        # A state that is measured is believed, wherever it starts.
        anywhere = np.diag(self._sizes[: lifted.states]) * (nominal.sensor == "states")
        error_root = by_state @ np.hstack([self._start_error_root, anywhere])
        drawn = np.eye(lifted.size)[:, lifted.force] * self._spread.T
        return z, error_root @ error_root.swapaxes(1, 2) + drawn @ drawn.T

    def _predict(
        self, z: Array, covariance: Array, evidence: Evidence, going: NDArray[np.bool_]
    ) -> tuple[Array, Array]:
        nominal, lifted, unknowns = self.nominal, self._lifted, self.unknowns
        size, m = lifted.size, nominal.plant.inputs
        # The model may be undefined beyond the ranges, so it is continued from their ends along its slope. Clipping the
        # estimate itself would make the filter diverge.
        within = np.vstack([z, np.zeros((len(self._sizes) - size, z.shape[1]))])
        within[lifted.force] = unknowns.clipped(z[lifted.force])
        nudged, nudges = self._nudged(within)
        copies = len(nudges) + 1
        sent = evidence.commands[..., going]
        commands = np.tile(sent, copies)
        news = nudged[size:].reshape(self._periods, m, -1) if len(self._news) else None
        time = (evidence.step[going] - 1) * nominal.decision_period - nominal.measurement_delay

        def move(plan: list[Piece]) -> Array:
            state = nudged[: lifted.moving]
            return unknowns.moved(state, commands, plan, nudged[lifted.force], np.tile(time, copies), news)

        after = lifted.advance(nudged[:size], move, nominal.sensors)
        gust = after[lifted.force][unknowns.gust]
        for each in () if news is None else news:
            gust[:] = unknowns.kept * gust + each
        mean, jacobian = differences(after, nudges)
        A, gusted = np.split(jacobian, [size], axis=2)
        pushed = (A - np.eye(size))[..., lifted.force][..., :m]
        walk = self._walk * np.ones(len(time))
        walk[:m] = np.hypot(walk[:m], _load_step(nominal, time))
        noise_root = np.concatenate(
            [
                pushed * self._force_noise(sent).T[:, None],
                gusted * self._news.T,
                np.eye(size)[:, lifted.force] * walk.T[:, None],
            ],
            axis=2,
        )
        mean += np.einsum("bij,jb->ib", A, z - within[:size])
        return mean, A @ covariance @ A.swapaxes(1, 2) + noise_root @ noise_root.swapaxes(1, 2)

    def _force_noise(self, commands: Array) -> Array:
        """Return by how much the force may be off. If the commands' timing is in doubt, that grows as they differ."""
        nominal = self.nominal
        lags = np.ptp(1 / np.array(nominal.uncertainty.rates), axis=1, keepdims=True) / 2
        seconds = nominal.usual_longest_delay - nominal.delay - max(nominal.path_delays) + lags
        doubt = np.minimum(seconds / (nominal.horizon + nominal.period) + 0.1 * bool(nominal.uncertainty.link), 1.0)
        return self._mismatch * nominal.gain * np.hypot(_FORCE_NOISE * self._command, doubt * np.ptp(commands, axis=0))


def _usual_command(nominal: NominalModel) -> Array:
    """Return the size of a command that answers the task's usual error, as a column."""
    if nominal.tracking.why_no_linear_model():
        return nominal.reach
    needed = nominal.input_scale * scales.usual_error(nominal) / nominal.gain
    # An integrator needs next to no command to hold a level, and still some to get there.
    return np.clip(needed, 0.01 * nominal.reach, nominal.reach)


def _load_step(nominal: NominalModel, time: Array) -> Array:
    """Return the root mean square of what a stated load step adds in the decision from `time` on."""
    disturbance = nominal.uncertainty.disturbance
    if disturbance.start is None:
        return np.zeros(len(time))
    low, high = np.array([low_high(each) for each in each_channel(disturbance.size, nominal.plant.inputs)]).T[..., None]
    first, last = low_high(disturbance.start)
    seconds = nominal.decision_period
    chances = np.clip((time + seconds * np.array([[0.0], [1.0]]) - first) / (last - first + seconds), 0, 1)
    return np.sqrt((low**2 + low * high + high**2) / 3 * np.diff(chances, axis=0))
