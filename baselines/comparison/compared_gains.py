"""Finds the gains that an earlier comparison has tuned, so that what is exported is what was compared."""

from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from baselines.comparison.base import Contender
from baselines.comparison.running import cells_at
from baselines.comparison.scheduling import stored_outcome
from baselines.scoring.results import Result
from baselines.storage.folders import stored_settings
from baselines.tasks.access import Access
from baselines.tasks.task import Task


class Compared(NamedTuple):
    result: Result
    made: datetime
    folder: Path


def latest_compared(
    contender: Contender, task: Task, access: Access | None, folders: Iterable[Path]
) -> Compared | None:
    """Return the newest result in these folders that a comparison of this contender in this task would reuse.

    A cell's name and record cover the settings, the options, the user's code and ours, so no other gains can be found.
    """
    found = []
    for folder in folders:
        record = stored_settings(folder)
        first, count = record.get("episode_seed"), record.get("episodes")
        if isinstance(first, int) and isinstance(count, int):
            one_by_one = record.get("one_by_one") is True
            (cell,) = cells_at({}, task, [contender], range(1), range(first, first + count), one_by_one, access)
            if (stored := stored_outcome(cell, folder)) and isinstance(stored[0], Result):
                found.append(Compared(stored[0], stored[1], folder))
    return max(found, key=lambda each: each.made, default=None)
