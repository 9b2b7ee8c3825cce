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
    """Return φ0 to φ3 at −x = −λ·τ, where φk(z) = Σ z^j/(j + k)!. The closed forms cancel for small x."""
    if x < 1.0:
        return _short_lag(x)
    decay = math.exp(-x)
    first = (1.0 - decay) / x
    second = (1.0 - first) / x
    return decay, first, second, (0.5 - second) / x


@inlined
def _flow(motion: Motion, held: int, i: int, length: float, rate: float, lag: Lag) -> None:
    """Move one environment through a piece. A piece of length 0 leaves the state as it is, bit for bit."""
    z = motion.state
    position, velocity, actuator = z[0, i], z[1, i], z[2, i]
    gain, force = motion.gain[i], motion.force[0, i]
    pull = rate * length * motion.commands[held, 0, i]
    z[0, i] = position + length * (velocity + length * (gain * (actuator * lag[2] + pull * lag[3]) + 0.5 * force))
    z[1, i] = velocity + length * (gain * (actuator * lag[1] + pull * lag[2]) + force)
    z[2, i] = actuator * lag[0] + pull * lag[1]


@exported
def advance(motion: Motion, piece: int, first: int, end: int) -> None:
    held = motion.held[piece]
    length, rate = motion.lengths[piece], motion.rate[0]
    # Three loops, because only one without a branch or a library call is vectorised.
    if motion.alike:
        seconds, one_rate = length[first], rate[first]
        lag = _lag(one_rate * seconds)
        for i in index_range(first, end):
            _flow(motion, held, i, seconds, one_rate, lag)
    elif 0.0 < motion.fastest_rate * motion.longest < 1.0:
        for i in index_range(first, end):
            _flow(motion, held, i, length[i], rate[i], _short_lag(rate[i] * length[i]))
    else:
        for i in index_range(first, end):
            _flow(motion, held, i, length[i], rate[i], _lag(rate[i] * length[i]))
