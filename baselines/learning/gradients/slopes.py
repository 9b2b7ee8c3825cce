"""The derivatives of a period, as differences of the plant's own flow, so there is no second copy of the physics."""

import warnings

import numpy as np

from baselines.learning.gradients.tape import Period, Tape
from delay_gym.settings.time import split_periods
from delay_gym.values import Array

# Of a value's size. The solver's tolerance is far below it.
_NUDGE = 1e-6
# A slope is in doubt if this other nudge changes it by more than this share.
_OTHER_NUDGE, _AGREEMENT = -1e-5, 0.05
# The share of the periods that may be in doubt, since by chance a nudge straddles a kink.
_BY_CHANCE = 1e-3


def slopes_of(tape: Tape, block: Period, checked: bool) -> Array:
    """Return how the ends of a block of periods depend on their starts, and on each piece's commands.

    The axes are ([state; readings], [state; commands by piece and path], period, episode). If they are `checked`, a
    warning names the rows that have no slope, and a command within a deadband has none.
    """
    truth = tape.settings.true_model
    sent = block.held[: len(block.lengths)]
    paths = list(truth.plant.path_inputs)
    trim, deadband = truth.trim[paths, None], truth.deadband[paths, None]
    if truth.constraints.has_deadband:
        block = block._replace(held=sent - np.clip(sent - trim, -deadband, deadband))
    is_linear = truth.plant.is_linear and truth.sensors.is_linear
    if is_linear and np.array_equal(block.lengths, block.lengths[:, :1] * block.alive):
        slopes = _shared_slopes(tape, block) * block.alive
    else:
        slopes = np.nan_to_num(_differences(tape, block, _NUDGE)) * block.alive
    if checked and block.alive.any() and not is_linear:
        _compare(tape, slopes[..., block.alive], _differences(tape, block, _OTHER_NUDGE)[..., block.alive])
    if checked and truth.constraints.has_deadband:
        slopes[:, len(block.state) :] *= (np.abs(sent - trim) >= deadband).reshape(-1, *block.alive.shape)
    return slopes


def _shared_slopes(tape: Tape, block: Period) -> Array:
    """Return the slopes of a linear plant in a block whose periods are all cut alike, with one entry for them all."""
    if (cuts := block.lengths[:, 0].tobytes()) not in tape.linear_slopes:
        first = Period._make(part[..., :1, :] for part in block)
        tape.linear_slopes = {cuts: np.nan_to_num(_differences(tape, first, _NUDGE))}
    return tape.linear_slopes[cuts]


def _compare(tape: Tape, slopes: Array, others: Array) -> None:
    plant = tape.settings.true_model.plant
    # A slope that is all but 0 is held against the usual size of its row.
    usual = np.abs(others).mean(axis=2, keepdims=True).max(axis=1, keepdims=True)
    agreeing = np.abs(slopes - others) <= _AGREEMENT * (np.abs(others) + usual)
    doubtful = (~agreeing).any(axis=1).mean(axis=1) > _BY_CHANCE
    states, readings = doubtful[: plant.states], doubtful[plant.states + plant.paths :]
    if states.any() or readings.any():
        name, rows = ("dynamics", states) if states.any() else ("output", readings)
        warnings.warn(
            f"the gradient is not to be trusted: in its rows {np.flatnonzero(rows).tolist()}, the plant's {name} has "
            "no slope that differences can find. Smooth a jump for training, as tanh(v / 0.01) does sign(v), and "
            "rescale a state that is far smaller than 1",
            stacklevel=1,
        )


def _differences(tape: Tape, block: Period, nudge: float) -> Array:
    """Return one-sided differences. Each piece adds the copies with its commands nudged."""
    settings = tape.settings
    truth = settings.true_model
    size, paths = len(block.state), truth.plant.paths
    reach = truth.reach[truth.plant.path_inputs, 0]
    read_at = np.array([truth.period - split_periods(each, truth.period)[1] for each in settings.measurement_delays])
    nudges = nudge * (np.abs(block.state) + np.append(np.full(size - paths, 1.0), reach)[:, None, None])
    copies = block.state[:, None] + np.eye(size, 1 + size, 1)[..., None, None] * nudges[:, None]
    readings = np.zeros((len(read_at), 1 + size + len(block.lengths) * paths, *block.time.shape))
    ends = np.cumsum(block.lengths, axis=0)
    read_in = np.abs(ends - read_at[:, None, None, None]).argmin(axis=1)
    for piece, length in enumerate(block.lengths):
        copies = np.concatenate([copies, *[copies[:, :1]] * paths], axis=1)
        count = copies.shape[1]
        nudged = nudge * reach[:, None] * np.eye(paths, count, count - paths)
        time = block.time + ends[piece] - length
        arguments = (
            block.held[piece, :, None] + nudged[..., None, None],
            *(length, tape.rate[:, None, None], tape.gain, block.force[piece, :, None], time),
            tape.parameters[:, None, None],
        )
        moved = tape.flow(*(_columns(each, copies.shape[1:]) for each in (copies, *arguments)))
        copies = moved.reshape(copies.shape)
        if (read_in == piece).any():
            read = truth.sensors(moved[: truth.plant.states]).reshape(-1, *copies.shape[1:])
            changes = truth.sensors.difference(read, read[:, :1])
            np.copyto(readings[:, :count], changes, where=read_in[:, None] == piece)
    steps = np.concatenate([nudges, nudge * np.tile(reach, len(ends))[:, None, None] + 0 * block.time])
    return np.concatenate([copies - copies[:, :1], readings])[:, 1:] / steps


def _columns(values: Array, shape: tuple[int, ...]) -> Array:
    rows = values.shape[: -len(shape)]
    return np.broadcast_to(values, (*rows, *shape)).reshape(*rows, np.prod(shape))
