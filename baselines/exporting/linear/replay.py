"""An episode of the real controller, which the exported one must repeat."""

import itertools
from dataclasses import dataclass

import numpy as np

from baselines.controllers.base import State
from baselines.controllers.optimal.projections import OntoLimits
from baselines.exporting.linear.reading import NotLinearError, Program, solver_of
from baselines.tasks.rollout import play
from baselines.tasks.seeds import VALIDATION
from delay_gym.settings.layout import observation_layout
from delay_gym.values import Array

_MOST_STEPS = 500
_MOST_DOUBLINGS = 40
# Under a rate limit, a command may never get to the ends of its range.
_RATE_LIMITED_DOUBLINGS = 8
_RECOVERY_STEPS = 50
# Of the distance between the limits. The environment's observations and actions have single precision.
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Episode:
    """A recorded episode, with a row per step. A command matches if it is within each input's `tolerance`."""

    signals: Array
    commands: Array
    tolerance: Array


def record(program: Program) -> Episode:
    """Record a simulated episode, then false measurements that grow to every limit, then the last ones again."""
    controller = program.controller
    settings = program.settings
    stated = controller.stated
    layout = observation_layout(settings)
    observations = []
    for simulator in itertools.islice(play(controller, settings, [VALIDATION]), _MOST_STEPS):
        observations.append(simulator.observation.astype(float))
        if simulator.now.terminated[0]:
            break
    signals: list[Array] = []
    actions: list[Array] = []
    state: State | None = None

    def answer(observation: Array, false_error: Array | float = 0.0) -> None:
        nonlocal state
        seen = observation.copy()
        seen[:, layout["error"]] += false_error
        parts = {name: seen[0, part] for name, part in layout.items()}
        wanted = stated.sensors(stated.tracking.target(parts["reference"][:, None]))[:, 0]
        if "reference_ahead" not in program.signals:
            # The program continues the reference itself, without the observation's rounding.
            seen[0, layout["reference_ahead"]] = stated.continued(stated.delay)(parts["reference"])
        parts["measurement"] = parts["error"] + wanted
        action, state = controller.predict(seen, state, [not actions])
        signals.append(np.concatenate([parts[name] for name in program.signals]))
        actions.append(action[0].astype(float))

    for observation in observations:
        answer(observation)
    random = np.random.default_rng(0)
    for doubling in range(_RATE_LIMITED_DOUBLINGS if stated.constraints.limits_rate else _MOST_DOUBLINGS):
        size = (stated.spectrum.amplitude or 1.0) * 2.0 ** (doubling - 2)
        false_error = size * random.choice([-1, 1], stated.sensors.count) * random.uniform(0.5, 1, stated.sensors.count)
        # Each lasts long enough for a law that holds its commands back.
        for sign in np.repeat([1, -1], 3 + min(controller.kept_ages, 20)):
            answer(observations[-1], sign * false_error)
        if (np.ptp(actions, axis=0) == 2).all():
            break
    for observation in observations[-_RECOVERY_STEPS:]:
        answer(observation)
    commands = stated.command(np.transpose(actions)).T
    return Episode(np.array(signals), commands, 2 * _TOLERANCE * stated.reach[:, 0])


def check(program: Program, episode: Episode) -> None:
    state = program.start
    for count, (signals, wanted) in enumerate(zip(episode.signals, episode.commands, strict=True)):
        command, state = program.step(count, state, signals)
        if not (np.abs(command - wanted) <= episode.tolerance).all():
            why = f"at step {count} of a trial, the code would give {command.tolist()} where it gives {wanted.tolist()}"
            if isinstance(solver_of(program.controller), OntoLimits):
                why += ". If rounding moves its plan that far, a lower violation_weight or a shorter horizon helps"
            raise NotLinearError(why)
        # No plant answers in a replay, so a controller's own rounded commands could lead it astray.
        state[: len(wanted)] = wanted
