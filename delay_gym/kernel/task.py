"""Cost, reward, the end of an episode, and the observation."""

from delay_gym.kernel.compiling import inlined, stage
from delay_gym.kernel.link import ring_index
from delay_gym.kernel.world import TICK, World
from delay_gym.limits import MAGNITUDE
from delay_gym.values import Array

# The cost at which the bounded reward is one half.
_HALF_REWARD_COST = 0.1


@stage
def _charge(w: World) -> None:
    error, state, target, cost, commands = w.error, w.state, w.target, w.cost, w.commands
    newest = ring_index(w.counters[TICK], 0, len(commands))
    for i in range(len(cost)):
        cost[i] = 0.0
    for k in range(len(error)):
        weight = w.error_weights[k]
        for i in range(len(cost)):
            error[k, i] = state[k, i] - target[k, i]
            cost[i] += weight * error[k, i] * error[k, i]
    for j in range(commands.shape[1]):
        weight, trim = w.command_weight, w.trim[j]
        for i in range(len(cost)):
            effort = commands[newest, j, i] - trim
            cost[i] += weight * effort * effort


@stage
def _measure_distance(w: World) -> None:
    error, output, total, part = w.error, w.output, w.distance_squared, w.scratch
    for i in range(len(total)):
        total[i] = 0.0
    for channel in range(len(output)):
        for i in range(len(total)):
            part[i] = 0.0
        for k in range(len(error)):
            weight = output[channel, k]
            if weight != 0.0:
                for i in range(len(total)):
                    part[i] += weight * error[k, i]
        for i in range(len(total)):
            total[i] += part[i] * part[i]


@stage
def score(w: World) -> int:
    """Returns how many episodes have ended."""
    _charge(w)
    _measure_distance(w)
    cost, reward, step, distance = w.cost, w.reward, w.step, w.distance_squared
    terminated, truncated, limit, bound = w.terminated, w.truncated, w.step_limit, w.max_error * w.max_error
    ended = 0
    for i in range(len(cost)):
        failed, out_of_time = (distance[i] > bound) & (step[i] > 0), step[i] >= limit
        terminated[i], truncated[i] = failed, out_of_time
        cost[i] = cost[i] if step[i] > 0 else 0.0
        ended += failed | out_of_time
    if w.quadratic:
        forfeit, steps = w.forfeit, w.episode_steps
        for i in range(len(cost)):
            charge = cost[i] + (steps - step[i]) * max(cost[i], forfeit) if terminated[i] else cost[i]
            reward[i] = -charge if step[i] > 0 else 0.0
    else:
        for i in range(len(cost)):
            reward[i] = (_HALF_REWARD_COST if step[i] > 0 else 0.0) / (_HALF_REWARD_COST + cost[i])
    return ended


@inlined
def _bounded(value: float) -> float:
    return min(max(value, -MAGNITUDE), MAGNITUDE)


@stage
def _show(w: World, row: int, rows: Array) -> None:
    observation = w.observation
    for k in range(len(rows)):
        for i in range(observation.shape[1]):
            observation[row + k, i] = _bounded(rows[k, i])


@stage
def _show_difference(w: World, row: int, rows: Array, target: Array) -> None:
    observation = w.observation
    for k in range(len(target)):
        for i in range(observation.shape[1]):
            observation[row + k, i] = _bounded(rows[k, i] - target[k, i])


@stage
def observe(w: World) -> None:
    states, inputs, slots = len(w.target), len(w.trim), len(w.step)
    _show_difference(w, 0, w.measured, w.target)
    _show(w, states, w.reference)
    _show(w, states + len(w.reference), w.reference_ahead)
    if w.commands_at >= 0:
        for age in range(w.commands_shown):
            _show(w, w.commands_at + age * inputs, w.commands[ring_index(w.counters[TICK], age, len(w.commands))])
        _show(w, w.actuator_at, w.state[states:] if w.true_actuator else w.estimate)
    if w.predicted_at >= 0:
        _show_difference(w, w.predicted_at, w.prediction, w.target_ahead)
        _show(w, w.predicted_at + states, w.prediction[states:])
    if w.true_error_at >= 0:
        _show(w, w.true_error_at, w.error)
    if w.parameters_at >= 0:
        _show(w, w.parameters_at, w.system_delay.reshape(1, slots))
        _show(w, w.parameters_at + 1, w.rate)
        _show(w, w.parameters_at + 1 + inputs, w.gain.reshape(1, slots))
