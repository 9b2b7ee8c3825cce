"""A `Program` as systems of python-control."""

from typing import Any

import numpy as np

from baselines.controllers.loop_matrix import jacobian
from baselines.exporting.linear.reading import Program, read_program
from delay_gym import InputError
from delay_gym.values import Array


def linear_system(program: Program) -> Any:
    """Return the controller as a state space of python-control, without limits and with its estimator settled."""
    unlimited = read_program(program.controller.linearised(), program.settings)
    states = len(unlimited.start)

    def step(columns: Array) -> Array:
        stepped = (unlimited.step(1, column[:states], column[states:]) for column in columns.T)
        return np.transpose([np.append(state, command) for command, state in stepped])

    top, bottom = np.split(jacobian(step, states + sum(unlimited.signals.values())), [states])
    matrices = *np.split(top, [states], axis=1), *np.split(bottom, [states], axis=1)
    return _control().ss(*matrices, **_labels(unlimited))


def limited_system(program: Program) -> Any:
    """Return the controller with its limits, as a nonlinear system of python-control.

    Its state is the count of steps and then the program's, less that at the start. So 0 is a reset.
    """

    def step(state: Array, signals: Array) -> tuple[Array, Array]:
        return program.step(round(state[0]), state[1:] + program.start, signals)

    return _control().nlsys(
        lambda time, state, signals, _: np.append(state[0] + 1, step(state, signals)[1] - program.start),
        lambda time, state, signals, _: step(state, signals)[0],
        states=1 + len(program.start),
        **_labels(program),
    )


def _labels(program: Program) -> dict[str, Any]:
    stated = program.controller.stated
    return {
        "dt": stated.period,
        "inputs": [f"{name}[{i}]" for name, size in program.signals.items() for i in range(size)],
        "outputs": [f"command[{i}]" for i in range(stated.plant.inputs)],
    }


def _control() -> Any:
    try:
        import control
    except ImportError:
        raise InputError("this needs python-control: pip install control") from None
    return control
