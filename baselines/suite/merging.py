"""Several folders of one suite as one table. Nothing is played."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from baselines.comparison.running import Findings
from baselines.scoring.by_score import ByOwnYardstick
from baselines.scoring.standings import Entry, Ranking
from baselines.storage.folders import workplace
from baselines.suite import frozen
from baselines.suite.earlier_folders import record_of_tables
from baselines.suite.frozen import Suite
from baselines.suite.record import RECORD_FILE, Record
from baselines.suite.reference import Reference
from baselines.suite.result import FILES, SuiteResult
from delay_gym import InputError, values

Folder = str | os.PathLike[str]


def merge_suites(folders: Sequence[Folder], *, out: Folder | None = None, overwrite: bool = False) -> SuiteResult:
    """Put the policies of several suite folders into one table, beside the opponents and our learners.

    Nothing is played. Of each folder only scores.npz is needed, or else its CSV files and settings.json. Folders of
    different suites, or with different yardsticks, are refused.

    Args:
        folders: the `out` folders of runs of one suite. A label that is in several gets its folder's name added.
        out: a folder for the report and the other files. By default nothing is kept.
        overwrite: whether to replace other results in `out`.

    Returns:
        A result like that of `baselines.run_suite`. A row that was not citable stays so, and is marked ‡. If some
        folders have fewer tasks or episodes, all rows are cut to those that they share, and none is citable.

    Example:
        >>> import baselines
        >>> for name in ("pd", "lqr"):
        ...     _ = baselines.run_suite(name, suite="v2", tasks=["nominal"], jobs=1, out=name)
        >>> both = baselines.merge_suites(["pd", "lqr"])
        >>> sorted({row["policy"] for row in both.summary})
        ['best controller', 'lqr', 'pd']
    """
    paths = _paths(folders, out)
    is_distinct = len({path.resolve().name for path in paths}) == len(paths)
    records = {path.resolve().name if is_distinct else str(path): _read(path) for path in paths}
    suite, episodes, cut = _shared(records)
    records = {name: each.first(episodes) for name, each in records.items()}
    reference = Reference.of(suite, episodes)
    for name, record in records.items():
        changed = [task for task in suite.tasks if not suite.is_task(task, record.definitions)]
        if changed := changed or reference.differing(record):
            raise InputError(
                f"{name} has another task or yardstick in {', '.join(changed)} than this release's suite "
                f"v{suite.version}, so its scores cannot be compared: run it again"
            )
    entries: dict[str, list[Entry]] = {task: [] for task in suite.tasks}
    own, uncitable = {}, []
    counts = Counter(label for each in records.values() for label in each.styles)
    for name, record in records.items():
        for label, style in record.styles.items():
            shown = label + f" ({name})" * (counts[label] > 1)
            while shown in own:
                shown += f" ({name})"
            own[shown] = style
            uncitable += [shown] * bool(record.shortcut)
            for task, row in entries.items():
                row += [replace(each, label=shown) for each in record.entries[task].values() if each.label == label]
    learners, shipped = reference.learners(taken=list(own))
    for task, entry in (*reference.opponents.items(), *shipped):
        entries[task].append(entry)
    rankings = [Ranking({"task": task}, ByOwnYardstick.of_all(row)) for task, row in entries.items() if row]
    earlier = [
        f"{name} keeps the scores of an earlier release, which found fewer loops to be unstable."
        for name, each in records.items()
        if not each.command
    ]
    findings = Findings(rankings, [], [], [*earlier, reference.origin], [], [], "")
    reasons = [cut, *(f"in {name}, {each.shortcut}" for name, each in records.items() if each.shortcut)]
    folder = None if out is None else Path(out)
    shortcut = "; ".join(filter(None, reasons)) or None
    result = SuiteResult(suite, findings, own, learners, shortcut, folder, () if cut else uncitable)
    if folder is not None:
        request = {"command": "suite", "merge": True, "policies": paths}
        with workplace(folder, request, FILES, values.flag("overwrite", overwrite)) as (_, stage):
            result._write(stage)
    return result


def _paths(folders: Sequence[Folder], out: Folder | None) -> list[Path]:
    listed = [folders] if isinstance(folders, str | os.PathLike) else folders
    if not (values.is_sequence(listed) and listed and all(isinstance(each, str | os.PathLike) for each in listed)):
        raise values.refuse("folders", folders, "a list of at least one suite folder")
    paths = [Path(each).expanduser() for each in listed]
    places = [path.resolve() for path in paths]
    if len(set(places)) < len(places):
        raise values.refuse("folders", list(map(str, paths)), "a list that names each folder once")
    if out is not None and Path(out).resolve() in places:
        raise values.refuse("out", os.fspath(out), "another folder than those that are merged")
    return paths


def _read(folder: Path) -> Record:
    return Record.read(folder / RECORD_FILE) if (folder / RECORD_FILE).exists() else record_of_tables(folder)


def _shared(records: dict[str, Record]) -> tuple[Suite, int, str | None]:
    """Return the suite with the tasks that all have, how many episodes all have, and what that leaves out."""
    versions = {f"v{each.version}" for each in records.values()}
    if len(versions) > 1 or not versions <= frozen.SUITES.keys():
        listed = ", ".join(f"{name} is of v{each.version}" for name, each in records.items())
        raise InputError(f"only folders of one suite, {' or '.join(frozen.SUITES)}, can be merged: {listed}")
    suite = frozen.SUITES[versions.pop()]
    tasks = {task: each for task, each in suite.tasks.items() if all(task in own.entries for own in records.values())}
    if not tasks:
        raise InputError(f"{' and '.join(records)} have no task in common")
    episodes = min(each.episodes for each in records.values())
    is_cut = any((len(each.entries), each.episodes) != (len(tasks), episodes) for each in records.values())
    cut = f"all rows are cut to what the folders share, {episodes} episodes of {len(tasks)} of the tasks"
    return replace(suite, tasks=tasks), episodes, cut if is_cut else None
