"""Reads a controller, holds the result against the controller itself, and refuses what differs."""

import warnings

import numpy as np

from baselines.controllers import CONTROLLERS
from baselines.controllers.base import Controller
from baselines.controllers.design import Design
from baselines.exporting.linear.about import about
from baselines.exporting.linear.c_code import c_files
from baselines.exporting.linear.reading import NotLinearError, Program, read_program
from baselines.exporting.linear.replay import check, record
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, Settings

# The strongest first.
_STAND_INS = ("lqg", "lqr", "smith", "pid")


def program_and_files(controller: Controller, settings: Settings) -> tuple[Program, dict[str, str]]:
    if not (design := Design.of(controller)).acts_by_its_law:
        raise InputError(
            f"{design.name!r} cannot be exported: only its `law` is read, but it has a `predict` of its own"
        )
    try:
        program = _read(controller, settings)
        episode = record(program)
        check(program, episode)
    except NotLinearError as error:
        raise InputError(f"{design.name!r} cannot be exported: {error}. {_nearest(controller, settings)}") from None
    return program, c_files(program, episode, about(program))


def _read(controller: Controller, settings: Settings) -> Program:
    """Read the program without warnings, since the probes lie far outside all that a law is made for."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return read_program(controller, settings)


def _nearest(controller: Controller, settings: Settings) -> str:
    """Return a sentence that names the nearest policy that can be exported. A controller is tried first."""
    readable = (name for name in _STAND_INS if _is_readable(Design.of(name), PlantTask(settings)))
    network = "dida, a network that learns from a controller: train it, and export its run"
    nearest = next((name for name in readable if CONTROLLERS[name] is not type(controller)), network)
    with_step = PlantTask(settings, {"reference": {"kind": "step"}})
    if controller.stated.spectrum.is_drawn_tone and _is_readable(
        Design(type(controller), controller.options), with_step
    ):
        nearest += f". With a step as the reference, in place of a sine of unknown frequency, {controller.name} can too"
    return f"The nearest that can is {nearest}"


def _is_readable(design: Design, task: PlantTask) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            settings = task.settings_for(design)
            _read(design.build(settings), settings)
    except (InputError, TypeError):
        return False
    return True
