"""The delays that a policy's loop tolerates, as a report shows them beside its score."""

import warnings

from baselines.policies.players import Player
from baselines.scoring.robustness import law_of
from baselines.stability.margins import delay_tolerance
from baselines.tasks.task import Task
from delay_gym import InputError

# With more commands in flight, the search would take longer than the scoring.
_MOST_IN_FLIGHT = 120


def tolerated_delays(player: Player, task: Task) -> tuple[float, float, float] | None:
    """The system delay that a stable loop assumes, and the (low, high) of the true one that leaves it stable."""
    nominal = player.settings.nominal_model
    if (law := law_of(player)) is None or nominal.commands_shown * nominal.plant.inputs > _MOST_IN_FLIGHT:
        return None
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            # It keeps the Δc that it has paid, even if a cheaper law stands in for it.
            paid = {"computation_delay": nominal.computation or nominal.computation_time}
            low, high = delay_tolerance(law.name, task, options=law.options, **paid)
    except InputError:
        return None
    return (min(nominal.system_delay), low, high) if low <= high else None
