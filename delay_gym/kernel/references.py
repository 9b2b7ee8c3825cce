"""The built-in references, each with three exact derivatives."""

import numpy as np

from delay_gym.kernel.compiling import inlined, stage
from delay_gym.kernel.maths import polynomial, sincos
from delay_gym.kernel.world import CHIRP, CONSTANT, FIGURE_EIGHT, SINES, SMOOTH_STEP, World
from delay_gym.values import Array

Jet = tuple[float, float, float, float]
# The lowest-degree step whose first three derivatives vanish at both ends.
_STEP = [-20.0, 70.0, -84.0, 35.0, 0.0, 0.0, 0.0, 0.0]
_STEP_0, _STEP_1, _STEP_2, _STEP_3 = (tuple(np.polyder(_STEP, order).tolist()) for order in range(4))


@inlined
def _sine(amplitude: float, omega: float, angle: float) -> Jet:
    sine, cosine = sincos(angle)
    value, slope = amplitude * sine, amplitude * omega * cosine
    return value, slope, -omega * omega * value, -omega * omega * slope


@inlined
def _chirp(amplitude: float, start_omega: float, sweep: float, phase: float, t: float) -> Jet:
    sine, cosine = sincos(phase + t * (start_omega + 0.5 * sweep * t))
    omega = start_omega + sweep * t
    return (
        amplitude * sine,
        amplitude * omega * cosine,
        amplitude * (sweep * cosine - omega * omega * sine),
        -amplitude * omega * (3 * sweep * sine + omega * omega * cosine),
    )


@inlined
def _smooth_step(amplitude: float, start: float, rise_time: float, t: float) -> Jet:
    s = min(max((t - start) / rise_time, 0.0), 1.0)
    return (
        amplitude * polynomial(_STEP_0, s),
        amplitude * polynomial(_STEP_1, s) / rise_time,
        amplitude * polynomial(_STEP_2, s) / (rise_time * rise_time),
        amplitude * polynomial(_STEP_3, s) / (rise_time * rise_time * rise_time),
    )


@stage
def fill_reference(w: World, lead: float, out: Array) -> None:
    """The reference `lead` seconds after each slot's time. Row order·q + channel holds one derivative."""
    p, time, kind, channels, duration = w.reference_parameters, w.time, w.reference_kind, len(out) // 4, w.duration
    for channel in range(channels):
        r0, r1, r2, r3 = out[channel], out[channels + channel], out[2 * channels + channel], out[3 * channels + channel]
        k = channel * (len(p) // channels)
        if kind in (SINES, FIGURE_EIGHT):
            # A figure of eight is two sines, the second at twice the angle.
            size, rate, multiple = (k, k + 1, 1.0) if kind == SINES else (channel, 2, channel + 1.0)
            amplitude, omega, phase = p[size], p[rate], p[rate + 1]
            for i in range(len(time)):
                angle = multiple * (omega[i] * (time[i] + lead) + phase[i])
                r0[i], r1[i], r2[i], r3[i] = _sine(amplitude[i], multiple * omega[i], angle)
            for term in range(k + 3, k + len(p) // channels, 3):
                amplitude, omega, phase = p[term], p[term + 1], p[term + 2]
                for i in range(len(time)):
                    a, b, c, d = _sine(amplitude[i], omega[i], omega[i] * (time[i] + lead) + phase[i])
                    r0[i], r1[i], r2[i], r3[i] = r0[i] + a, r1[i] + b, r2[i] + c, r3[i] + d
        elif kind == CHIRP:
            for i in range(len(time)):
                sweep = (p[k + 2, i] - p[k + 1, i]) / duration
                r0[i], r1[i], r2[i], r3[i] = _chirp(p[k, i], p[k + 1, i], sweep, p[k + 3, i], time[i] + lead)
        elif kind == SMOOTH_STEP:
            for i in range(len(time)):
                r0[i], r1[i], r2[i], r3[i] = _smooth_step(p[k, i], p[k + 1, i], p[k + 2, i], time[i] + lead)
        elif kind == CONSTANT:
            for i in range(len(time)):
                r0[i] = p[k, i]
