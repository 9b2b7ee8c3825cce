"""Whether the loop that a controller closes is stable, and for which delays, where that can be computed."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np

from baselines.controllers.base import Controller
from baselines.controllers.design import Design
from baselines.stability import closed_loop
from baselines.stability.frequency import LoopMargins, margins_under
from baselines.stability.margins import tolerance_under
from delay_gym import InputError, Settings
from delay_gym.settings.references import Signal

# Rounding moves a double pole at 1 by less than this.
_GROWING = 1e-7
# With more commands in flight, the search for the tolerated delays would take longer than the scoring.
_MOST_IN_FLIGHT = 120


def linear_design(design: Design, settings: Settings) -> Design | None:
    """Return the design whose linear loop says what this one does away from its limits, if there is one."""
    design = closed_loop.stand_in(design, settings)
    if not (settings.plant.is_linear or _has_one_rest(settings)) or closed_loop.why_not_one_matrix(design, settings):
        return None
    return design


def _of_controller(controller: Controller, settings: Settings) -> Design | None:
    # One that was made for other settings believes what these do not say.
    return linear_design(Design.of(controller), settings) if controller.stated == settings.nominal_model else None


def _has_one_rest(settings: Settings) -> bool:
    """Return whether every episode of a nonlinear plant is to end where it is linearised. A user's law may jump."""
    reference = settings.reference
    if not isinstance(reference, Signal) or settings.plant.may_depend_on_time or settings.plant.own_law:
        return False
    terms = [reference.of_channel(channel)[0] for channel in range(reference.channels)]
    fixed_level = all(isinstance(term.get("final", term.get("value")), float) for term in terms)
    is_drawn = any(isinstance(each, tuple) for each in (settings.gain, *settings.parameters.values()))
    is_wrong = settings.nominal.keys() & {"gain", "plant", "parameters"}
    return fixed_level and not (settings.disturbance or is_drawn or is_wrong)


def is_stable(controller: Controller, settings: Settings, seeds: Sequence[int]) -> bool | None:
    """Return whether the loop is stable over the stated ranges and in these episodes, or None if that is not known.

    A mode that stays as it is does not count as unstable.
    """
    if (design := _of_controller(controller, settings)) is None:
        return None
    try:
        growth = closed_loop.radius_of(design, settings, seeds) - 1
    except (InputError, np.linalg.LinAlgError):
        return None
    return None if closed_loop.NEUTRAL < growth < _GROWING else growth <= closed_loop.NEUTRAL


def loop_margins(controller: Controller, settings: Settings) -> LoopMargins | None:
    """Return the margins of a loop that `is_stable`."""
    design = _of_controller(controller, settings)
    with np.errstate(all="ignore"), contextlib.suppress(InputError, np.linalg.LinAlgError):
        return margins_under(design, settings) if design else None
    return None


def tolerated_delays(controller: Controller, settings: Settings) -> tuple[float, float, float] | None:
    """Return the system delay that a stable loop assumes, and the least and greatest true one that leave it stable."""
    nominal = settings.nominal_model
    design = _of_controller(controller, settings)
    if design is None or nominal.commands_shown * nominal.plant.inputs > _MOST_IN_FLIGHT:
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            # It keeps the Δc that it has paid, even if a cheaper law stands in for it.
            low, high = tolerance_under(design, settings)
    except InputError:
        return None
    return (min(nominal.system_delay), low, high) if low <= high else None
