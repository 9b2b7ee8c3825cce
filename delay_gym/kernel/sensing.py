"""What a controller can know: late and noisy measurements, and the actuator's estimate."""

from delay_gym.kernel.compiling import stage
from delay_gym.kernel.link import ring_index
from delay_gym.kernel.maths import NOISE, normals
from delay_gym.kernel.world import TICK, World


@stage
def sample_state(w: World, piece: int) -> None:
    """Records the state of the slots whose measured instant is the end of this piece."""
    samples, state, sampled_piece = w.samples, w.state, w.sampled_piece
    newest = ring_index(w.counters[TICK], 0, len(samples))
    for k in range(samples.shape[1]):
        for i in range(len(sampled_piece)):
            old, new = samples[newest, k, i], state[k, i]
            samples[newest, k, i] = new if sampled_piece[i] == piece else old


@stage
def invent_past(w: World) -> None:
    """Before t = 0 a late sensor shows the plant moving at its starting speed."""
    samples, state, slope, starting, tick = w.samples, w.state, w.start_slope, w.starting, w.counters[TICK]
    periods, rest, period = w.sensor_periods, w.sensor_rest, w.period
    for i in range(len(starting)):
        if starting[i]:
            for age in range(periods + 1):
                for k in range(len(slope)):
                    samples[ring_index(tick, age, len(samples)), k, i] = (
                        state[k, i] - (rest + age * period) * slope[k, i]
                    )


@stage
def measure(w: World) -> None:
    measured, key, step, std = w.measured, w.key, w.step, w.noise_std
    oldest = ring_index(w.counters[TICK], w.sensor_periods, len(w.samples))
    source = w.samples[oldest] if w.sensor_late else w.state
    for k in range(len(measured)):
        for i in range(len(key)):
            measured[k, i] = source[k, i]
    for k in range(0, len(measured), 2):
        partner = min(k + 1, len(measured) - 1)
        first_std, second_std = std[k], std[partner] if partner > k else 0.0
        if first_std or second_std:
            for i in range(len(key)):
                first, second = normals(key[i], step[i], NOISE + k)
                measured[k, i] += first_std * first
                measured[partner, i] += second_std * second


@stage
def update_estimate(w: World) -> None:
    estimate, commands, weights = w.estimate, w.commands, w.lag_weights
    old = ring_index(w.counters[TICK], w.horizon_periods + 1, len(commands))
    new = ring_index(w.counters[TICK], w.horizon_periods, len(commands))
    for j in range(len(estimate)):
        keep, of_old, of_new = weights[j, 0], weights[j, 1], weights[j, 2]
        for i in range(estimate.shape[1]):
            estimate[j, i] = keep * estimate[j, i] + of_old * commands[old, j, i] + of_new * commands[new, j, i]
