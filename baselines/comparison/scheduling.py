"""Runs cells here, across cores or on a Dask cluster, and keeps each result as it comes."""

import contextlib
import dataclasses
import itertools
import logging
import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.comparison.cells import AnyCell, Failure, Outcome, run_cell
from baselines.storage.files import read_record, write_record
from baselines.storage.progress import progress_bar
from delay_gym import InputError

Numbered = Iterator[tuple[int, Outcome]]
_DIED = Failure("the process that ran this cell died")
_WORKER_LOCK = threading.Lock()
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    scheduler: str | None = None


class _Work:
    """All waiting cells, sent to a worker once, so that what they share is not copied for each."""

    def __init__(self, cells: dict[int, AnyCell], out: Path) -> None:
        self.cells = cells
        self.out = out


_work: _Work | None = None


def run_cells(
    cells: Sequence[AnyCell], out: Path, workers: Workers, what: str = "cells"
) -> tuple[list[Outcome], list[bool]]:
    """The outcomes in the order of `cells`, and which of them were taken from `out`."""
    out = out.resolve()
    paths = [out / "cells" / f"{cell.name}.json" for cell in cells]
    outcomes = {index: found for index, cell in enumerate(cells) if (found := _stored(cell, paths[index]))}
    reused = [index in outcomes for index in range(len(cells))]
    # Cells that differ only in their label are computed once. The slowest go first.
    first = {cell.name: index for index, cell in reversed(list(enumerate(cells))) if index not in outcomes}
    waiting = {index: cells[index] for index in sorted(first.values(), key=lambda i: (not cells[i].is_slow, i))}
    with progress_bar(what, len(outcomes) + len(waiting), "cells", keep=len(cells) > 1) as bar:
        bar.update(len(outcomes))
        for index, outcome in _dispatch(waiting, out, workers):
            outcomes[index] = outcome
            if cells[index].is_kept and not isinstance(outcome, Failure):
                write_record(paths[index], {"cell": cells[index].title, **dataclasses.asdict(outcome)})
            bar.update()
    return [outcomes[index if index in outcomes else first[cell.name]] for index, cell in enumerate(cells)], reused


def _stored(cell: AnyCell, path: Path) -> Outcome | None:
    try:
        return cell.read(read_record(path)) if cell.is_kept else None
    except (InputError, KeyError, TypeError, ValueError):
        return None


def _dispatch(waiting: dict[int, AnyCell], out: Path, workers: Workers) -> Numbered:
    # Another machine finds the same policy only if it is one that we would keep: files and paths are the client's.
    away = {key: cell for key, cell in waiting.items() if (cell.is_kept if workers.scheduler else not cell.stays_here)}
    elsewhere: Numbered = iter(())
    if workers.scheduler is not None and waiting:
        elsewhere = _on_cluster(_Work(away, out), workers.scheduler)
    elif workers.jobs > 1 and len(away) > 1:
        elsewhere = _across_cores(_Work(away, out), min(workers.jobs, len(away)))
    else:
        away = {}
    here = ((index, run_cell(cell, out, show_progress=True)) for index, cell in waiting.items() if index not in away)
    return itertools.chain(elsewhere, here)


def _begin_worker(work: _Work, parent: int) -> None:
    global _work
    _work = work

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _run_own(index: int) -> Outcome:
    assert _work is not None
    return run_cell(_work.cells[index], _work.out, remote=True)


def _across_cores(work: _Work, jobs: int) -> Numbered:
    from joblib.externals.loky import ProcessPoolExecutor, wrap_non_picklable_objects

    def run(indices: list[int]) -> Numbered:
        # New processes, since old ones would hold old copies of the user's modules.
        sent = wrap_non_picklable_objects(work, keep_wrapper=False)
        count = min(jobs, len(indices))
        pool = ProcessPoolExecutor(count, initializer=_begin_worker, initargs=(sent, os.getpid()), env=_ONE_THREAD)
        try:
            futures = {pool.submit(_run_own, index): index for index in indices}
            for future in as_completed(futures):
                index = futures[future]
                outcome = future.result()
                # This process may have changed a module since it was imported, and has the last word.
                stale = isinstance(outcome, Failure) and outcome.stale
                yield index, run_cell(work.cells[index], work.out, show_progress=True) if stale else outcome
        finally:
            pool.shutdown(kill_workers=True)

    left = list(work.cells)
    try:
        for index, outcome in run(left.copy()):
            left.remove(index)
            yield index, outcome
    except BrokenProcessPool:
        # A worker that dies takes the pool with it. One at a time, only the guilty cell fails.
        for index in left:
            try:
                yield from run([index])
            except BrokenProcessPool:
                yield index, _DIED


def _on_cluster(work: _Work, address: str) -> Numbered:
    try:
        import distributed
    except ImportError as error:
        raise InputError("a scheduler needs Dask: pip install 'delay-gym[cluster]'") from error
    # Dask logs a lost connection with tracebacks, from its own thread.
    logger = logging.getLogger("distributed.client")
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(setattr, logger, "disabled", logger.disabled)
        logger.disabled = True
        try:
            client = distributed.Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"scheduler={address!r}: no Dask scheduler answers there: {error}") from error
        try:
            yield from _gather(client, work, address)
        finally:
            with contextlib.suppress(OSError, TimeoutError):
                client.close(timeout=5)


def _gather(client: Any, work: _Work, address: str) -> Numbered:
    import distributed

    advice = "finished work is kept, and the same command resumes it"
    gone = InputError(f"scheduler={address!r} has stopped answering; {advice}")
    try:
        shared = client.submit(_same, work, pure=False)
        futures = {client.submit(_one_at_a_time, shared, index, pure=False): index for index in work.cells}
        while futures:
            if client.status != "running":
                raise gone
            for future in [each for each in futures if each.status in ("finished", "error", "cancelled")]:
                if future.status == "cancelled":
                    raise gone
                outcome = future.result(30) if future.status == "finished" else Failure(repr(future.exception(30)))
                yield futures.pop(future), outcome
            time.sleep(0.02)
    except (OSError, TimeoutError, distributed.CancelledError, distributed.client.ClosedClientError) as error:
        raise gone from error


def _same(work: _Work) -> _Work:
    return work


def _one_at_a_time(work: _Work, index: int) -> Outcome:
    """Threads of one worker would share the global seeds of torch and NumPy."""
    with _WORKER_LOCK:
        return run_cell(work.cells[index], work.out, remote=True)
