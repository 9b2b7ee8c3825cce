"""The double integrator behind a first-order lag, in closed form."""

import math

from delay_gym.compiling.kernels import exported, inlined
from delay_gym.compiling.maths import index_range, polynomial
from delay_gym.plants.flows.motion import Motion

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


@exported
def advance(motion: Motion, p: int, first: int, end: int) -> None:
    z, command, length, slots = (
        motion.state,
        motion.commands[motion.held[p], 0],
        motion.lengths,
        index_range(first, end),
    )
    rate, gain, force = motion.rate, motion.gain, motion.force
    # Three loops, because only one without a branch or a library call is vectorised.
    if motion.alike:
        seconds, one_rate = length[p, first], rate[0, first]
        lag = _lag(one_rate * seconds)
        for i in slots:
            z[0, i], z[1, i], z[2, i] = _flow(
                (z[0, i], z[1, i], z[2, i]), command[i], seconds, one_rate, gain[i], force[0, i], lag
            )
    elif 0.0 < motion.fastest_rate * motion.longest < 1.0:
        for i in slots:
            lag = _short_lag(rate[0, i] * length[p, i])
            z[0, i], z[1, i], z[2, i] = _flow(
                (z[0, i], z[1, i], z[2, i]), command[i], length[p, i], rate[0, i], gain[i], force[0, i], lag
            )
    else:
        for i in slots:
            lag = _lag(rate[0, i] * length[p, i])
            z[0, i], z[1, i], z[2, i] = _flow(
                (z[0, i], z[1, i], z[2, i]), command[i], length[p, i], rate[0, i], gain[i], force[0, i], lag
            )
