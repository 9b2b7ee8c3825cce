"""The reference with three exact derivatives, now and at the next arrival, and the state that would follow it."""

import sys
from dataclasses import dataclass

import numpy as np

from delay_gym.compiling.allocator import Allocator
from delay_gym.compiling.bound import BoundFunction
from delay_gym.compiling.callbacks import Callback
from delay_gym.compiling.kernels import exported, inlined, kernel, spliced
from delay_gym.compiling.maths import cos, index_range, interval_at, polynomial, sin
from delay_gym.compiling.records import Indices, Integers, Stage, call, run_stage
from delay_gym.compiling.sums import copy_rows
from delay_gym.settings import Settings
from delay_gym.settings.nominal import NominalModel
from delay_gym.settings.recorded import Recorded
from delay_gym.settings.references import Signal, UserSignal
from delay_gym.settings.time import ROUNDING
from delay_gym.simulation.draws import REFERENCE, draw_between
from delay_gym.simulation.episodes import Episodes
from delay_gym.values import Array, low_high


@dataclass
class Instant:
    """The reference `lead` seconds after each environment's time."""

    lead: float
    time: Array
    values: Array  # (4·q, B): row order·q + channel holds one derivative
    fill: Stage  # writes the values of a channel, for one of our kinds of reference
    find_values: Callback  # or else the user's function, or a guess from the values of now
    target: Array  # (n, B)
    find_target: Callback
    piece: Integers  # of a table, where each environment was last


@dataclass
class Reference:
    is_figure_eight: bool
    duration: float
    ranges: Array  # (parameters, 2)
    parameters: Array  # (parameters, B)
    now: Instant
    ahead: Instant
    # Episodes start at its target. It is `now`, unless that may be the very instant of a step.
    before: Instant
    # A table's times between −inf and inf, and for each piece its `cubics` and then its `derivatives`.
    knots: Array
    cubics: Array
    later: Instant  # room to work in
    preview: Array  # (samples, 4·q, B): a ring of the coming samples' values
    first_preview: Array  # (samples, 4·q) of a table, which all episodes share; otherwise empty
    look_ahead: Stage

    @classmethod
    def allocate(cls, settings: Settings, allocator: Allocator) -> "Reference":
        signal = settings.reference
        kind = "table" if isinstance(signal, Recorded) else None
        ranges = []
        if isinstance(signal, Signal):
            kind = signal.kind
            channels = range(1 if kind == "figure_eight" else signal.channels)
            ranges = [
                low_high(value) for each in channels for term in signal.of_channel(each) for value in term.values()
            ]
        truth, nominal = settings.true_model, settings.nominal_model

        def instant(lead: float, model: NominalModel | None, guessed_from: Instant | None = None) -> Instant:
            time = allocator.per_env()
            values = allocator.per_env(4 * settings.plant.channels)
            target = allocator.per_env(model.plant.states if model else 0)
            if guessed_from:
                ask: Callback = BoundFunction(nominal.continuation, values, guessed_from.values)
            else:
                ask = BoundFunction(signal.compiled, values, time) if isinstance(signal, UserSignal) else Callback()
            find = BoundFunction(model.tracking.target, target, values) if model else Callback()
            fill = Stage(_FILLS[kind] if kind and not guessed_from else _set_time)
            return Instant(lead, time, values, fill, ask, target, find, allocator.per_env(dtype=np.int64))

        now = instant(0.0, truth)
        is_shown = settings.preview or settings.is_foreseeable
        ahead = instant(
            nominal.delay, nominal if settings.observation == "predicted" else None, None if is_shown else now
        )
        before = instant(-sys.float_info.min, truth) if kind in ("step", "table") else now
        limits = np.array(ranges, float).reshape(-1, 2)
        table = signal if isinstance(signal, Recorded) else None
        coming = settings.period * (1 + ROUNDING) * np.arange(1, settings.preview_steps + 1)
        return cls(
            *(kind == "figure_eight", settings.duration, limits, allocator.drawn(limits), now, ahead, before),
            knots=np.array([-np.inf, *(table.times if table else ()), np.inf]),
            cubics=np.dstack([table.cubics, table.derivatives]).copy() if table else np.zeros((0, 0, 7)),
            later=instant(0.0, None) if settings.preview_steps else now,
            preview=allocator.per_env(settings.preview_steps, len(now.values)),
            first_preview=table(coming).T.copy() if table else np.zeros((0, 0)),
            look_ahead=Stage(_look_ahead, settings.preview_steps),
        )

    def steps(self) -> tuple[Array, Array, Array]:
        """Return the (initial, final, start) that the episodes of a step have drawn, each of shape (q, B)."""
        drawn = self.parameters.reshape(len(self.now.values) // 4, -1, self.parameters.shape[-1]).copy()
        return drawn[:, -1], drawn[:, 0], drawn[:, 1]


Jet = tuple[float, float, float, float]
# The lowest-degree step whose first three derivatives vanish at both ends.
_STEP = [-20.0, 70.0, -84.0, 35.0, 0.0, 0.0, 0.0, 0.0]
_STEP_0, _STEP_1, _STEP_2, _STEP_3 = (tuple(np.polyder(_STEP, order).tolist()) for order in range(4))


@inlined
def _sine(amplitude: float, omega: float, angle: float) -> Jet:
    value, slope = amplitude * sin(angle), amplitude * omega * cos(angle)
    return value, slope, -omega * omega * value, -omega * omega * slope


@inlined
def _chirp(amplitude: float, start_omega: float, sweep: float, phase: float, t: float) -> Jet:
    angle = phase + t * (start_omega + 0.5 * sweep * t)
    sine, cosine = sin(angle), cos(angle)
    omega = start_omega + sweep * t
    return (
        amplitude * sine,
        amplitude * omega * cosine,
        amplitude * (sweep * cosine - omega * omega * sine),
        -amplitude * omega * (3 * sweep * sine + omega * omega * cosine),
    )


@inlined
def _smooth_step(initial: float, final: float, start: float, rise_time: float, t: float) -> Jet:
    amplitude = final - initial
    s = min(max((t - start) / rise_time, 0.0), 1.0)
    return (
        initial + amplitude * polynomial(_STEP_0, s),
        amplitude * polynomial(_STEP_1, s) / rise_time,
        amplitude * polynomial(_STEP_2, s) / (rise_time * rise_time),
        amplitude * polynomial(_STEP_3, s) / (rise_time * rise_time * rise_time),
    )


@kernel
def start(reference: Reference, episodes: Episodes, starting: Indices) -> None:
    for k in range(len(reference.ranges)):
        draw_between(reference.ranges[k], episodes.key, REFERENCE + k, reference.parameters[k], starting)


@spliced
def update(reference: Reference, instant: Instant, episodes: Episodes, envs: range) -> None:
    _evaluate(reference, instant, instant.lead, episodes, envs)


@inlined
def previewed(reference: Reference, episodes: Episodes, periods: int) -> int:
    """Return where the `preview` holds the values so many periods from now."""
    return (episodes.tick[0] + periods) % len(reference.preview)


@exported
def _look_ahead(reference: Reference, episodes: Episodes, starting: Indices, envs: range) -> None:
    """Add the sample that has come into view, and for the environments that are starting all before it."""
    later = reference.later
    last = len(reference.preview)
    for periods in range(1 if len(starting) else last, last + 1):
        out = reference.preview[previewed(reference, episodes, periods)]
        if periods < last and len(reference.first_preview):
            for row in range(len(out)):
                for i in starting:
                    out[row, i] = reference.first_preview[periods - 1, row]
            continue
        together = periods == last or len(starting) == len(envs)
        for k in range(1 if together else len(starting)):
            chosen = envs if together else index_range(starting[k], int(np.int64(starting[k])) + 1)
            _evaluate(reference, later, periods * episodes.period, episodes, chosen)
            copy_rows(later.values, out, chosen)


@kernel
def _evaluate(reference: Reference, instant: Instant, lead: float, episodes: Episodes, envs: range) -> None:
    for channel in range(len(instant.values) // 4):
        run_stage(instant.fill, reference, instant, channel, lead, episodes, envs)
    call(instant.find_values, 0, envs)
    call(instant.find_target, 0, envs)


@spliced
def _rows(instant: Instant, channel: int) -> tuple[Array, Array, Array, Array]:
    out = instant.values
    channels = len(out) // 4
    return out[channel], out[channels + channel], out[2 * channels + channel], out[3 * channels + channel]


@spliced
def _parameters(reference: Reference, instant: Instant, channel: int) -> Array:
    count = len(reference.parameters) // (len(instant.values) // 4)
    return reference.parameters[channel * count : (channel + 1) * count]


@exported
def _fill_sines(
    reference: Reference, instant: Instant, channel: int, lead: float, episodes: Episodes, envs: range
) -> None:
    r0, r1, r2, r3 = _rows(instant, channel)
    p = _parameters(reference, instant, channel)
    time = episodes.time
    if reference.is_figure_eight:
        # It is two sines, the second at twice the angle.
        drawn = reference.parameters
        amplitude, omega, phase, multiple = drawn[channel], drawn[2], drawn[3], channel + 1.0
    else:
        amplitude, omega, phase, multiple = p[0], p[1], p[2], 1.0
    for i in envs:
        angle = multiple * (omega[i] * (time[i] + lead) + phase[i])
        r0[i], r1[i], r2[i], r3[i] = _sine(amplitude[i], multiple * omega[i], angle)
    for term in range(3, len(p), 3):
        amplitude, omega, phase = p[term], p[term + 1], p[term + 2]
        for i in envs:
            a, b, c, d = _sine(amplitude[i], omega[i], omega[i] * (time[i] + lead) + phase[i])
            r0[i], r1[i], r2[i], r3[i] = r0[i] + a, r1[i] + b, r2[i] + c, r3[i] + d


@exported
def _fill_chirp(
    reference: Reference, instant: Instant, channel: int, lead: float, episodes: Episodes, envs: range
) -> None:
    r0, r1, r2, r3 = _rows(instant, channel)
    p = _parameters(reference, instant, channel)
    for i in envs:
        sweep = (p[2, i] - p[1, i]) / reference.duration
        r0[i], r1[i], r2[i], r3[i] = _chirp(p[0, i], p[1, i], sweep, p[3, i], episodes.time[i] + lead)


@exported
def _fill_smooth_step(
    reference: Reference, instant: Instant, channel: int, lead: float, episodes: Episodes, envs: range
) -> None:
    r0, r1, r2, r3 = _rows(instant, channel)
    p = _parameters(reference, instant, channel)
    for i in envs:
        r0[i], r1[i], r2[i], r3[i] = _smooth_step(p[3, i], p[0, i], p[1, i], p[2, i], episodes.time[i] + lead)


@exported
def _fill_step(
    reference: Reference, instant: Instant, channel: int, lead: float, episodes: Episodes, envs: range
) -> None:
    p = _parameters(reference, instant, channel)
    for i in envs:
        instant.values[channel, i] = p[0, i] if (episodes.time[i] + lead) * (1 + ROUNDING) >= p[1, i] else p[2, i]


@exported
def _fill_constant(
    reference: Reference, instant: Instant, channel: int, lead: float, episodes: Episodes, envs: range
) -> None:
    p = _parameters(reference, instant, channel)
    for i in envs:
        instant.values[channel, i] = p[0, i]


@exported
def _fill_ramp(
    reference: Reference, instant: Instant, channel: int, lead: float, episodes: Episodes, envs: range
) -> None:
    r0, r1, _, _ = _rows(instant, channel)
    p = _parameters(reference, instant, channel)
    time = episodes.time
    for i in envs:
        r0[i] = p[2, i] + p[0, i] * max(time[i] + lead - p[1, i], 0.0)
        r1[i] = p[0, i] if (time[i] + lead) * (1 + ROUNDING) >= p[1, i] else 0.0


@exported
def _fill_table(
    reference: Reference, instant: Instant, channel: int, lead: float, episodes: Episodes, envs: range
) -> None:
    r0, r1, r2, r3 = _rows(instant, channel)
    time = episodes.time
    knots, cubics = reference.knots, reference.cubics[channel]
    starts, ends = knots[:-1], knots[1:]
    for i in envs:
        at = (time[i] + lead) * (1 + ROUNDING)
        piece = np.uint64(instant.piece[i])
        if not starts[piece] <= at < ends[piece]:
            piece = np.uint64(interval_at(knots, at))
            instant.piece[i] = piece
        t = time[i] + lead - max(starts[piece], ends[0])
        a, b, c, d = cubics[piece, 0], cubics[piece, 1], cubics[piece, 2], cubics[piece, 3]
        r0[i] = a + t * (b + t * (c + t * d))
        b, c, d = cubics[piece, 4], cubics[piece, 5], cubics[piece, 6]
        r1[i], r2[i], r3[i] = b + t * (c + t * d / 2), c + t * d, d


@exported
def _set_time(
    reference: Reference, instant: Instant, channel: int, lead: float, episodes: Episodes, envs: range
) -> None:
    for i in envs:
        instant.time[i] = episodes.time[i] + lead


_FILLS = {
    "sine": _fill_sines,
    "sum_of_sines": _fill_sines,
    "figure_eight": _fill_sines,
    "chirp": _fill_chirp,
    "smooth_step": _fill_smooth_step,
    "step": _fill_step,
    "constant": _fill_constant,
    "ramp": _fill_ramp,
    "table": _fill_table,
}
