"""How far a prediction reaches, and how long it takes. Times are in steps, unless they are said to be seconds."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Dict, Space, Tuple

from delay_gym import InputError
from delay_gym.settings.chunks import Chunk
from delay_gym.settings.delays import lack_of_period
from delay_gym.wrappers.channel import Piece, rounded_up
from delay_gym.wrappers.stated import StatedDelays

_DIGITS = 9


def instant(time: float) -> float:
    """Return a time without its rounding error, which would cut a sliver off a step."""
    return round(time, _DIGITS)


def lead_of(delay: float, cuts: bool) -> float:
    """Return when an action with this delay arrives, or the start of that step if there is no observation within."""
    return instant(delay) if cuts else math.floor(instant(delay))


def between(pieces: list[Piece], start: float, end: float) -> list[Piece]:
    """Return what lies between two shares of the step."""
    if start <= 0 and end >= 1:
        return pieces
    edges = np.cumsum([0.0, *(share for share, _, _ in pieces)]).clip(start, end)
    shares = np.diff(edges).tolist()
    return [(share, *piece[1:]) for share, piece in zip(shares, pieces, strict=True) if instant(share)]


def timed(plan: Any, space: Space[Any], chunk: Chunk | None, lead: float) -> Any:
    """Return a plan that starts at its arrival as a chunk, whose entries may count from the observation instead."""
    if chunk is None or chunk.from_arrival or not round(lead):
        return plan
    if isinstance(space, Dict):
        return {key: timed(plan[key], each, chunk, lead) for key, each in space.items()}
    if isinstance(space, Tuple):
        return tuple(timed(*each, chunk, lead) for each in zip(plan, space, strict=True))
    return np.asarray(plan)[np.maximum(np.arange(len(plan)) - round(lead), 0)]


def lost_entries(chunk: Chunk, every: int, lead: float) -> int:
    """Return how many entries of a plan would be due before the next plan, but do not fit its `timed` chunk."""
    return 0 if chunk.from_arrival else max(min(every, chunk.length) - max(chunk.length - round(lead), 1), 0)


def seconds_to_predict(stated: StatedDelays, frames: int, cuts: bool, time_per_step: float) -> float:
    """Return the least time that pays for the model's steps, which must also bridge that time itself."""
    if not time_per_step:
        return 0.0
    if (period := stated.period) is None:
        raise lack_of_period("time_per_step", time_per_step)
    delay = stated.delay.mean + (stated.link.mean if stated.link else 0.0)
    age = max(stated.measurement_delays().values())

    def needed(paid: int) -> int:
        whole = delay + paid * time_per_step / period
        lead = lead_of(whole if stated.mixes else float(rounded_up(whole)), cuts)
        # Each arrival on the way cuts one of the model's steps in two, unless it falls on an edge.
        edges = np.arange(-math.ceil(age) * frames, math.ceil(lead) * frames + 1) / frames
        ends = {instant(each) for each in (*edges, *(lead - np.arange(math.ceil(lead + age))))}
        return sum(-instant(age) < each <= lead for each in ends)

    room = stated.every * period - (stated.link.settings.computation_time if stated.link else 0.0)
    paid = 0
    while (count := needed(paid)) > paid:
        paid += 1
        if instant((paid * time_per_step - room) / period) > 0:
            raise InputError(
                f"a prediction takes {count} steps of the model or more, and at time_per_step={time_per_step:g} s they "
                f"do not fit the {room:g} s between two decisions: give a larger step_size"
            )
    return paid * time_per_step
