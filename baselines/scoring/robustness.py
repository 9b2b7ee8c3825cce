"""Whether the loop that a policy closes is stable, where that can be computed."""

from typing import NamedTuple

import numpy as np

from baselines.controllers import find_controller
from baselines.controllers.base import Controller
from baselines.controllers.law import Options
from baselines.policies.players import Player
from baselines.stability import closed_loop
from delay_gym import InputError, Settings
from delay_gym.settings.references import Signal

# Rounding moves a double pole at 1 by less than this.
_GROWING = 1e-7


class Law(NamedTuple):
    """A controller, as the analysis takes it."""

    name: str
    options: Options


def linear_law(name: str, options: Options, settings: Settings) -> Law | None:
    """The law whose linear loop says what this controller does away from its limits, if there is one."""
    if name == "mpc" and settings.plant.is_linear:
        gains = find_controller("lqg").default_gains(settings.nominal_model)
        name, options = "lqg", {key: value for key, value in options.items() if key in gains}
    if not (settings.plant.is_linear or _has_one_rest(settings)) or closed_loop.why_not_one_matrix(name, settings):
        return None
    return Law(name, options)


def _has_one_rest(settings: Settings) -> bool:
    """Whether every episode of a nonlinear plant is to end where it is linearised. A user's law may have jumps."""
    reference = settings.reference
    if not isinstance(reference, Signal) or settings.plant.may_depend_on_time or settings.plant.own_law:
        return False
    terms = [reference.of_channel(channel)[0] for channel in range(reference.channels)]
    fixed_level = all(isinstance(term.get("final", term.get("value")), float) for term in terms)
    return fixed_level and not settings.disturbance and not settings.nominal.keys() & {"gain", "plant", "parameters"}


def law_of(player: Player) -> Law | None:
    policy = player.policy
    # One that was made for other settings believes what these do not say.
    if isinstance(policy, Controller) and policy.stated == player.settings.nominal_model:
        return linear_law(policy.name, policy.full_options, player.settings)
    return None


def is_stable(player: Player) -> bool | None:
    """None where it cannot be computed. A mode that stays as it is does not count as unstable."""
    if (law := law_of(player)) is None:
        return None
    try:
        growth = closed_loop.radius_of(law.name, player.settings, law.options) - 1
    except (InputError, np.linalg.LinAlgError):
        return None
    return None if closed_loop.NEUTRAL < growth < _GROWING else growth <= closed_loop.NEUTRAL
