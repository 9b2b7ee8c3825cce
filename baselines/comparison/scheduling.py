"""Runs cells here, across cores or on a Dask cluster, and keeps each result as it comes."""

import threading
from collections.abc import Iterator
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

from baselines.comparison.cells import Cell, Result, run_cell
from baselines.files import read_record, write_record
from baselines.progress import progress_bar
from delay_gym import InputError

Numbered = Iterator[tuple[int, Result]]
_DIED = {"error": "the process that ran this cell died"}
_WORKER_LOCK = threading.Lock()


def run_cells(cells: list[Cell], out: Path, jobs: int, scheduler: str | None) -> list[Result]:
    """The results in the order of `cells`. Those already in `out` are not computed again."""
    out = out.resolve()
    paths = [out / "cells" / f"{cell.name}.json" for cell in cells]
    # A user's object may depend on anything, so its score is never reused.
    kept = [index for index, cell in enumerate(cells) if paths[index].exists() and cell.contender.kind != "object"]
    results = {index: result for index in kept if (result := _stored(paths[index]))}
    # Cells that differ only in their label are computed once. The slowest go first.
    first = {cell.name: index for index, cell in reversed(list(enumerate(cells))) if index not in results}
    waiting = {
        index: cells[index] for index in sorted(first.values(), key=lambda i: (cells[i].contender.kind != "agent", i))
    }
    if scheduler is not None:
        finished = _on_cluster(waiting, out, scheduler)
    elif jobs == 1 or len(waiting) <= 1:
        finished = ((index, run_cell(cell, out, show_progress=True)) for index, cell in waiting.items())
    else:
        finished = _across_cores(waiting, out, min(jobs, len(waiting)))
    with progress_bar("cells", len(results) + len(waiting), "cells", keep=True) as bar:
        bar.update(len(results))
        for index, result in finished:
            results[index] = result
            if "error" not in result:
                write_record(paths[index], {"cell": cells[index].title, **result})
            bar.update()
    return [results[index if index in results else first[cell.name]] for index, cell in enumerate(cells)]


def _stored(path: Path) -> Result | None:
    try:
        return read_record(path, ["cost"])
    except InputError:
        return None


def _numbered(index: int, cell: Cell, out: Path) -> tuple[int, Result]:
    return index, run_cell(cell, out)


def _across_cores(waiting: dict[int, Cell], out: Path, jobs: int) -> Numbered:
    from joblib import Parallel, delayed

    def run(indices: list[int]) -> Any:
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        return pool(delayed(_numbered)(index, waiting[index], out) for index in indices)

    left = list(waiting)
    try:
        for index, result in run(left.copy()):
            left.remove(index)
            yield index, result
    except BrokenProcessPool:
        # A worker that dies takes the pool with it. One at a time, only the guilty cell fails.
        for index in left:
            try:
                yield from run([index])
            except BrokenProcessPool:
                yield index, _DIED


def _on_cluster(waiting: dict[int, Cell], out: Path, address: str) -> Numbered:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError("a scheduler needs Dask: pip install 'delay-gym[cluster]'") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler={address!r}: no Dask scheduler answers there: {error}") from error
    with client:
        futures = {client.submit(_one_at_a_time, cell, out, pure=False): index for index, cell in waiting.items()}
        for future in as_completed(futures, loop=client.loop):
            yield (
                futures[future],
                future.result() if future.status == "finished" else {"error": repr(future.exception())},
            )


def _one_at_a_time(cell: Cell, out: Path) -> Result:
    """Threads of one worker would share the global seeds of torch and NumPy."""
    with _WORKER_LOCK:
        return run_cell(cell, out)
