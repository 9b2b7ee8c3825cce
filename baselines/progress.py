"""Progress bars, on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(what: str, total: int | None = None, unit: str = "it", shown: bool = True, keep: bool = False) -> Any:
    # A log file gets a line now and then, not ten a second.
    pace = {"dynamic_ncols": True} if sys.stderr.isatty() else {"mininterval": 5.0, "position": 0}
    large = (total or 0) > 9999
    return tqdm(desc=what, total=total, unit=f" {unit}", unit_scale=large, disable=not shown, leave=keep, **pace)
