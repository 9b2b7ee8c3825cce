"""Tasks whose limits put the reference out of reach, where even the best commands fail."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from baselines.controllers.linear_model import LinearModel, lacks_linear_model
from baselines.tasks.rollout import Scores, idle_costs, starts_of
from baselines.yardsticks.optimum import is_known, optimal_costs
from delay_gym import InputError, Settings
from delay_gym.values import Array, each_channel, midpoint


def beyond_limits(settings: Settings) -> list[str]:
    """Return a warning if the usual episode needs, for good, a command beyond the limits."""
    nominal = settings.true_model.behind_deadband
    spectrum = nominal.spectrum
    if (not nominal.plant.is_linear and not any(spectrum.level)) or lacks_linear_model(nominal.tracking):
        return []
    model = LinearModel(nominal)
    omega = spectrum.usual_frequency
    needed = model.servo.input_response(omega) / nominal.gain
    if spectrum.settles:
        level = np.broadcast_to(spectrum.level, nominal.plant.channels)
        low = high = needed.real @ level if model.is_exact else -model.force[:, 0] / nominal.gain
    else:
        high = np.abs(needed).max(axis=1) * spectrum.usual_amplitude * np.hypot(1, omega / nominal.rates[:, 0])
        low = -high
    load = np.array([midpoint(size) for size in each_channel(settings.disturbance.size, len(low))]) / nominal.gain
    low, high = low - load, high - load
    least, most = (nominal.centre - nominal.reach)[:, 0], (nominal.centre + nominal.reach)[:, 0]
    slack = 1e-9 * nominal.reach[:, 0]
    if not (short := np.flatnonzero((low < least - slack) | (high > most + slack))).size:
        rates, limits = omega * (high - low) / 2, np.array(nominal.constraints.rate_limit)
        j = (rates / limits).argmax()
        too_fast = f"the command must move by {rates[j]:.4g} a second, but rate_limit is {limits[j]:g}"
        return [f"the reference is out of reach: {too_fast}"] if rates[j] > limits[j] else []
    j = short[0]
    limit = "max_command" if settings.command_range is None else "command_range"
    limit += ", less the deadband," * settings.true_model.constraints.has_deadband
    wanted = f"{high[j]:.4g}" if low[j] == high[j] else f"±{high[j]:.4g}"
    if load[j]:
        wanted = f"{max(low[j], high[j], key=abs):.4g} under the load"
    allowed = f"{limit} allows {least[j]:g} to {most[j]:g}"
    return [f"the reference is out of reach: following it takes a command of {wanted}, but {allowed}"]


def floored(
    settings: Settings, seeds: Sequence[int], start: ArrayLike | None, scores: Scores
) -> tuple[Array, list[str]]:
    """Return the costs and any warnings.

    A terminated episode's cost is raised above its optimum, and the more so the earlier it failed.

    The optimum plays on beyond `max_error`, so where even it must go there, the forfeit alone would be too little.
    """
    cost = scores.cost.copy()
    failed = np.flatnonzero(scores.unreached > 0)
    if not failed.size or not is_known(settings):
        return cost, []
    endless = Settings(**settings.given() | {"max_error": None})
    # Doing nothing costs at least the optimum, and is quick to find.
    idle_cost = idle_costs(endless, [seeds[int(i)] for i in failed], starts_of(start, failed))
    failed = failed[cost[failed] < (1 + scores.unreached[failed]) * idle_cost]
    try:
        least = optimal_costs(settings, [seeds[int(i)] for i in failed], starts_of(start, failed))
    except InputError as error:
        return cost, [str(error)]
    cost[failed] = np.maximum(cost[failed], (1 + scores.unreached[failed]) * least)
    if not (raised := int((cost > scores.cost).sum())):
        return cost, []
    return cost, [
        f"the reference is out of reach in {raised} episodes: even the best commands within the limits pass max_error="
        f"{settings.max_error:g}; raise one of the two"
    ]
