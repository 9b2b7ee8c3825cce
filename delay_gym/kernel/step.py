"""A step of the whole batch, in phases.

`run` does them all for the double integrator. For other plants and for the user's references, Python calls
the phases and does its own work between them.
"""

import math

from delay_gym.kernel import double_integrator, episodes, link, sensing, task
from delay_gym.kernel.compiling import compiled
from delay_gym.kernel.references import fill_reference
from delay_gym.kernel.world import World

BAD_ACTION = -1


@compiled
def send(w: World) -> bool:
    """Issues the actions and cuts the period. Changes nothing, and returns False, if one is not finite."""
    action, finite = w.action.ravel(), True
    for i in range(len(action)):
        finite &= abs(action[i]) < math.inf
    if not finite:
        return False
    starting, terminated, truncated, restart = w.starting, w.terminated, w.truncated, w.restart_finished
    for i in range(len(starting)):
        starting[i] = restart & (terminated[i] | truncated[i])
    link.issue_commands(w)
    if w.fixed_link:
        link.cut_fixed_period(w)
    else:
        link.draw_delays(w)
        link.enqueue_commands(w)
        link.cut_random_period(w)
    sensing.update_estimate(w)
    return True


@compiled
def sample(w: World, piece: int) -> None:
    sensing.sample_state(w, piece)


@compiled
def set_clock(w: World, stepped: bool) -> None:
    if stepped:
        episodes.count_step(w)
    episodes.draw_episodes(w)
    time, step, period = w.time, w.step, w.period
    for i in range(len(time)):
        time[i] = step[i] * period
    fill_reference(w, w.lookahead, w.reference_ahead)
    fill_reference(w, 0.0, w.reference)


@compiled
def place(w: World) -> None:
    episodes.place_states(w)


@compiled
def sense(w: World) -> None:
    if w.sensor_late:
        sensing.invent_past(w)
    sensing.measure(w)


@compiled
def conclude(w: World) -> int:
    ended = task.score(w)
    task.observe(w)
    return ended


@compiled
def run(w: World, stepped: bool) -> int:
    """A step, or only the start of the slots flagged `starting`. Returns how many episodes have ended."""
    if stepped:
        if not send(w):
            return BAD_ACTION
        double_integrator.advance(w)
        if w.predicted_at >= 0:
            double_integrator.update_flight_effect(w)
    set_clock(w, stepped)
    double_integrator.set_targets(w)
    place(w)
    if w.sensor_late:
        double_integrator.set_start_slope(w)
    sense(w)
    if w.predicted_at >= 0:
        double_integrator.predict(w)
    return conclude(w)
