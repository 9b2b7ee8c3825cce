"""The double integrator behind a first-order lag, in closed form."""

import math

from delay_gym.kernel.compiling import compiled, inlined, stage
from delay_gym.kernel.link import ring_index
from delay_gym.kernel.maths import polynomial
from delay_gym.kernel.sensing import sample_state
from delay_gym.kernel.world import PIECES, TICK, World
from delay_gym.values import Array

Lag = tuple[float, float, float, float]
_SERIES = tuple(1 / math.factorial(k + 3) for k in reversed(range(17)))


@inlined
def _short_lag(x: float) -> Lag:
    third = polynomial(_SERIES, -x)
    second = 0.5 - x * third
    first = 1.0 - x * second
    return 1.0 - x * first, first, second, third


@inlined
def _lag(x: float) -> Lag:
    """φ0 to φ3 at −x = −λ·τ, where φk(z) = Σ z^j/(j + k)!. The closed forms cancel for small x."""
    if x < 1.0:
        return _short_lag(x)
    decay = math.exp(-x)
    first = (1.0 - decay) / x
    second = (1.0 - first) / x
    return decay, first, second, (0.5 - second) / x


@inlined
def _flow(
    state: tuple[float, float, float], command: float, length: float, rate: float, gain: float, force: float, lag: Lag
) -> tuple[float, float, float]:
    """A piece of length 0 returns the state bit for bit."""
    position, velocity, actuator = state
    pull = rate * length * command
    return (
        position + length * (velocity + length * (gain * (actuator * lag[2] + pull * lag[3]) + 0.5 * force)),
        velocity + length * (gain * (actuator * lag[1] + pull * lag[2]) + force),
        actuator * lag[0] + pull * lag[1],
    )


@stage
def advance(w: World) -> None:
    z, command, length, rate, gain, force = w.state, w.piece_command, w.piece_length, w.rate, w.gain, w.force
    shared = w.fixed_link and w.rate_range[0, 0] == w.rate_range[0, 1]
    for p in range(w.counters[PIECES]):
        # Three loops, because only one without a branch or a library call is vectorised.
        if shared:
            seconds, one_rate = length[p, 0], rate[0, 0]
            lag = _lag(one_rate * seconds)
            for i in range(len(gain)):
                z[0, i], z[1, i], z[2, i] = _flow(
                    (z[0, i], z[1, i], z[2, i]), command[p, 0, i], seconds, one_rate, gain[i], force[0, i], lag
                )
        elif w.rate_range[0, 1] * w.period < 1.0:
            for i in range(len(gain)):
                lag = _short_lag(rate[0, i] * length[p, i])
                z[0, i], z[1, i], z[2, i] = _flow(
                    (z[0, i], z[1, i], z[2, i]), command[p, 0, i], length[p, i], rate[0, i], gain[i], force[0, i], lag
                )
        else:
            for i in range(len(gain)):
                lag = _lag(rate[0, i] * length[p, i])
                z[0, i], z[1, i], z[2, i] = _flow(
                    (z[0, i], z[1, i], z[2, i]), command[p, 0, i], length[p, i], rate[0, i], gain[i], force[0, i], lag
                )
        if w.sensor_late:
            sample_state(w, p)


@compiled
def fill_transitions(length: Array, rate: Array, gain: Array, out: Array) -> None:
    """out[i] maps [x1, x2, η, command, force] to [x1, x2, η] after length[i]."""
    for i in range(len(length)):
        lag = _lag(rate[i] * length[i])
        for k in range(5):
            unit = (1.0 * (k == 0), 1.0 * (k == 1), 1.0 * (k == 2))
            out[i, 0, k], out[i, 1, k], out[i, 2, k] = _flow(
                unit, 1.0 * (k == 3), length[i], rate[i], gain[i], 1.0 * (k == 4), lag
            )


@stage
def set_targets(w: World) -> None:
    target, ahead, reference, reference_ahead = w.target, w.target_ahead, w.reference, w.reference_ahead
    for k in range(2):
        for i in range(target.shape[1]):
            target[k, i] = reference[k, i]
        for i in range(ahead.shape[1]):
            ahead[k, i] = reference_ahead[k, i]


@stage
def set_start_slope(w: World) -> None:
    slope, state = w.start_slope, w.state
    for i in range(slope.shape[1]):
        slope[0, i] = state[1, i]


@stage
def update_flight_effect(w: World) -> None:
    """A sliding sum of the whole-period commands in flight: add the new one, take out the one that lands."""
    effect, commands, weights = w.flight_effect, w.commands, w.flight_update
    new = ring_index(w.counters[TICK], 0, len(commands))
    old = ring_index(w.counters[TICK], w.horizon_periods, len(commands))
    # The transition is upper triangular, so the rows can be updated in place from the top.
    for k in range(3):
        a, b, c, d, e = weights[k, 0], weights[k, 1], weights[k, 2], weights[k, 3], weights[k, 4]
        for i in range(effect.shape[1]):
            carried = a * effect[0, i] + b * effect[1, i] + c * effect[2, i]
            effect[k, i] = carried + (d * commands[new, 0, i] + e * commands[old, 0, i])


@stage
def predict(w: World) -> None:
    out, effect, commands, measured, estimate = w.prediction, w.flight_effect, w.commands, w.measured, w.estimate
    landing, weights = ring_index(w.counters[TICK], w.horizon_periods, len(commands)), w.flight_readout
    for k in range(3):
        a, b, c, d = weights[k, 0], weights[k, 1], weights[k, 2], weights[k, 3]
        for i in range(out.shape[1]):
            free = a * measured[0, i] + b * measured[1, i] + c * estimate[0, i]
            out[k, i] = free + d * commands[landing, 0, i] + effect[k, i]
