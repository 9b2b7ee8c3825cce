"""The start of an episode, the clock and the disturbance."""

import math

from delay_gym.kernel import maths
from delay_gym.kernel.compiling import stage
from delay_gym.kernel.maths import ONCE, between, normals, uniforms
from delay_gym.kernel.world import World


@stage
def draw_episodes(w: World) -> None:
    """Draws the parameters of each starting slot, and empties its link."""
    starting, keys, seed, episode, step = w.starting, w.key, w.seed, w.episode, w.step
    ranges, parameters, commands, trim = w.reference_ranges, w.reference_parameters, w.commands, w.trim
    rate, gain, bias, force, system_delay = w.rate, w.gain, w.bias, w.force, w.system_delay
    rates, gains, biases, delays = w.rate_range, w.gain_range, w.bias_range, w.system_delay_range
    estimate, effect, ends, in_burst = w.estimate, w.flight_effect, w.queue_ends, w.in_burst
    distributions, position, trace_length = w.distributions, w.trace_position, len(w.trace)
    gust_std, trace_start, fixed_link, queue = w.gust_std, w.trace_start, w.fixed_link, w.queue
    for i in range(len(starting)):
        if not starting[i]:
            continue
        key = maths.episode_key(seed[i], episode[i])
        keys[i], step[i] = key, 0
        episode[i] += 1
        for k in range(len(ranges)):
            parameters[k, i] = between(ranges[k, 0], ranges[k, 1], key, maths.REFERENCE + k)
        system_delay[i] = between(delays[0], delays[1], key, maths.SYSTEM_DELAY)
        gain[i] = between(gains[0], gains[1], key, maths.GAIN)
        for j in range(len(trim)):
            rate[j, i] = between(rates[j, 0], rates[j, 1], key, maths.RATE + j)
            bias[j, i] = between(biases[0], biases[1], key, maths.BIAS + j)
            force[j, i] = bias[j, i] + (gust_std * normals(key, ONCE, maths.GUST + j)[0] if gust_std else 0.0)
            estimate[j, i] = trim[j]
            for age in range(len(commands)):
                commands[age, j, i] = trim[j]
        for k in range(len(effect)):
            effect[k, i] = 0.0
        if not fixed_link:
            ends[0, i] = ends[1, i] = 0
            queue[i, 0, 0] = math.inf
            for j in range(len(trim)):
                queue[i, -1, 1 + j] = trim[j]
            for stream in range(len(distributions)):
                in_burst[stream, i] = uniforms(key, ONCE, stream)[0] < distributions[stream, 6]
            position[i] = trace_start if trace_start >= 0 else int(uniforms(key, ONCE, maths.TRACE)[0] * trace_length)


@stage
def place_states(w: World) -> None:
    starting, given, state, target, key = w.starting, w.state_given, w.state, w.target, w.key
    spread, trim = w.start_error, w.trim
    for i in range(len(starting)):
        if starting[i] and not given[i]:
            for k in range(len(spread)):
                state[k, i] = target[k, i] + between(-spread[k], spread[k], key[i], maths.START + k)
            for j in range(len(trim)):
                state[len(spread) + j, i] = trim[j]


@stage
def count_step(w: World) -> None:
    step, key, force, bias, memory = w.step, w.key, w.force, w.bias, w.gust_memory
    if w.gust_std:
        kick = w.gust_std * math.sqrt(1.0 - memory * memory)
        for j in range(len(force)):
            for i in range(len(step)):
                gust = memory * (force[j, i] - bias[j, i]) + kick * normals(key[i], step[i], maths.GUST + j)[0]
                force[j, i] = bias[j, i] + gust
    for i in range(len(step)):
        step[i] += 1
