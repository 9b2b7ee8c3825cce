"""How calm a filter must be for its sensors' noise not to use up a planner's rate limit."""

import functools
from dataclasses import replace

import numpy as np

from baselines.controllers.linear_model import LinearModel, lacks_linear_model
from baselines.controllers.optimal.riccati import Regulator
from baselines.controllers.optimal.smoothing import crossing_smoothing
from delay_gym.estimation.extended import filter_for
from delay_gym.estimation.kalman import KalmanFilter
from delay_gym.estimation.noise import Noise, stated_sensor_noise
from delay_gym.settings.nominal import NominalModel

# One standard deviation of noise may ask for this share of a move. A step of a rounded reading is 3.5 of those.
_MOST_KICK = 0.25
_SHARES = np.geomspace(1, 1e-5, 16).tolist()


@functools.lru_cache(maxsize=32)
def quiet_share(nominal: NominalModel, usual: tuple[float, ...]) -> float:
    """Return the share of the `usual` fields of `Noise` with which one noisy reading asks for a small move.

    A plan that is not smoothed answers each correction of the estimate at once. If the rate limit cuts those answers
    short all the time, the loop lags and oscillates.
    """
    noise = stated_sensor_noise(nominal)
    if not (nominal.constraints.limits_rate and noise.any()) or lacks_linear_model(nominal.tracking):
        return 1.0
    nominal = replace(nominal, chunk=None, planned_delay=None)
    regulator = Regulator(LinearModel(nominal), 1.0, 1.0, nominal.delay, nominal.rates, crossing_smoothing(nominal))
    schedule = nominal.schedule
    flight = nominal.path_system.propagator(schedule.flight_plan(), nominal.rates, nominal.gain, schedule.ages)
    moving, m = len(flight), nominal.plant.inputs
    at_arrival = -regulator.feedback[:, :moving]
    on_estimate = np.hstack([at_arrival @ flight[:, :moving], at_arrival @ flight[:, -m:] + regulator.on_force])
    for share in _SHARES:
        settled = filter_for(nominal, Noise(*(share * each for each in usual))).steady()
        assert isinstance(settled, KalmanFilter)
        kicks = np.linalg.norm(on_estimate @ settled.gains[-1, 0, : moving + m] * noise, axis=1)
        if (kicks <= _MOST_KICK * nominal.move[:, 0]).all():
            break
    return float(f"{share:.2g}")
