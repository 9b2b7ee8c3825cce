"""Runs cells here, across cores or on a Dask cluster, and keeps each result as it comes."""

import contextlib
import dataclasses
import io
import logging
import marshal
import multiprocessing
import operator
import os
import pickle
import threading
import time
import types
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import cloudpickle

from baselines.comparison.cells import AnyCell, Done, Failure, Outcome, Runner
from baselines.storage.files import read_record, timestamp, write_record
from baselines.storage.inputs import Inputs
from baselines.storage.progress import progress_bar
from delay_gym import InputError
from delay_gym.compiling.functions import MiscompiledError

Numbered = Iterator[tuple[int, Done]]
_WORKER_LOCK = threading.Lock()
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def usable_cores() -> int:
    """Return how many cores this process may use, within its affinity and its container's quota."""
    import joblib

    return joblib.cpu_count()


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    scheduler: str | None = None


class _Packer(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        # With its file's name, which cloudpickle drops and a traceback needs.
        if isinstance(value, types.CodeType):
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


class _Work:
    """All waiting cells, sent to a worker once, so that what they share is not copied for each."""

    def __init__(self, cells: dict[int, AnyCell], out: Path) -> None:
        self.cells = cells
        self._out = out
        self._runner: Runner | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_runner": None}

    def packed(self) -> bytes:
        file = io.BytesIO()
        _Packer(file).dump(self)
        return file.getvalue()

    def run(self, index: int) -> Done:
        """Run a cell in a worker, one at a time: its threads would share the global seeds of torch and NumPy."""
        with _WORKER_LOCK:
            _allow_subprocesses()
            self._runner = self._runner or Runner(self._out, is_remote=True)
            return self._runner.run(self.cells[index])


_work: _Work | None = None


def _allow_subprocesses() -> None:
    """Let a worker start processes, as `SubprocVecEnv` does."""
    # A child would not know loky's way of starting, and Dask's workers are daemons.
    if multiprocessing.get_start_method(allow_none=True) not in multiprocessing.get_all_start_methods():
        multiprocessing.set_start_method(None, force=True)
    multiprocessing.current_process().daemon = False


def run_cells(
    cells: Sequence[AnyCell], out: Path, workers: Workers, what: str = "cells"
) -> tuple[list[Outcome], list[datetime | None]]:
    """Return each cell's outcome, and for each the time at which it was made if it is reused from `out`, or None."""
    out = out.resolve()
    paths = [_path_of(cell, out) for cell in cells]
    checker = _Checker()
    stored = [_stored(cell, path, checker) for cell, path in zip(cells, paths, strict=True)]
    outcomes = {index: found[0] for index, found in enumerate(stored) if found}
    reused = [found[1] if found else None for found in stored]
    # Cells that differ only in their label are computed once. The slowest go first.
    first = {cell.name: index for index, cell in reversed(list(enumerate(cells))) if index not in outcomes}
    waiting = {index: cells[index] for index in sorted(first.values(), key=lambda i: (not cells[i].is_slow, i))}
    progress = progress_bar(what, len(outcomes) + len(waiting), "cells", keep=len(cells) > 1)
    with progress as bar, _removed_if_miscompiled(paths):
        bar.update(len(outcomes))
        for index, (outcome, inputs) in _dispatch(waiting, out, workers):
            outcomes[index] = outcome
            if cells[index].is_kept and inputs.is_certain and not isinstance(outcome, Failure):
                record = {"cell": cells[index].title, **dataclasses.asdict(outcome), "inputs": vars(inputs)}
                write_record(paths[index], record | {"made": timestamp()})
            bar.update()
    return [outcomes[index if index in outcomes else first[cell.name]] for index, cell in enumerate(cells)], reused


@contextlib.contextmanager
def _removed_if_miscompiled(paths: list[Path]) -> Iterator[None]:
    """Remove the stored cells if a function turns out to be miscompiled, since they ran the same code."""
    try:
        yield
    except MiscompiledError:
        for path in paths:
            path.unlink(missing_ok=True)
        raise


class _Checker:
    """Computes `Inputs.difference` only once for all the cells that have the same inputs."""

    def __init__(self, must_find: bool = True) -> None:
        self._must_find = must_find
        self._found: dict[str, str | None] = {}

    def difference(self, inputs: Inputs) -> str | None:
        if (key := repr(inputs)) not in self._found:
            self._found[key] = inputs.difference(self._must_find)
        return self._found[key]


def stored_outcome(cell: AnyCell, out: Path) -> tuple[Outcome, datetime] | None:
    """Return the outcome that `run_cells` would reuse from `out`, and the time at which it was made."""
    return _stored(cell, _path_of(cell, out), _Checker())


def _path_of(cell: AnyCell, out: Path) -> Path:
    return out / "cells" / f"{cell.name}.json"


def _stored(cell: AnyCell, path: Path, checker: _Checker) -> tuple[Outcome, datetime] | None:
    try:
        record = read_record(path)
        if checker.difference(Inputs.read(record["inputs"])):
            return None
        return cell.read(record), datetime.fromisoformat(record["made"])
    except (InputError, AttributeError, KeyError, TypeError, ValueError):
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
    here = [index for index in waiting if index not in away]
    checker = _Checker(must_find=False)
    for index, done in elsewhere:
        if name := checker.difference(done.inputs):
            done = Done(Failure.of_stale(f"a worker holds another copy of {name} than this process"), Inputs())
        if isinstance(done.outcome, Failure) and done.outcome.stale and workers.scheduler is None:
            # This process may have changed a module since it was imported, and has the last word.
            warnings.warn(f"{done.outcome.stale}, so this process does the work", stacklevel=2)
            here.append(index)
        else:
            yield index, done
    runner = Runner(out, is_remote=False)
    for index in here:
        yield index, runner.run(waiting[index])


def _begin_worker(packed: bytes) -> None:
    global _work
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _work = pickle.loads(packed)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    if parent.sentinel is not None:
        parent.join()
    # Only on Windows does loky give a worker that handle on its parent. Elsewhere an orphan gets another parent.
    while parent.sentinel is None and os.getppid() == parent.pid:
        time.sleep(0.2)
    os._exit(1)


def _run_own(index: int) -> Done:
    assert _work is not None
    return _work.run(index)


def _across_cores(work: _Work, jobs: int) -> Numbered:
    from joblib.externals.loky import ProcessPoolExecutor

    def run(indices: list[int]) -> Numbered:
        # New processes, since old ones would hold old copies of the user's modules.
        sent = work.packed()
        count = min(jobs, len(indices))
        pool = ProcessPoolExecutor(count, initializer=_begin_worker, initargs=(sent,), env=_ONE_THREAD)
        try:
            futures = {pool.submit(_run_own, index): index for index in indices}
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(kill_workers=True)

    left = list(work.cells)
    try:
        for index, done in run(left.copy()):
            left.remove(index)
            yield index, done
    except BrokenProcessPool:
        # A worker that dies takes the pool with it. One at a time, only the guilty cell fails.
        for index in left:
            try:
                yield from run([index])
            except BrokenProcessPool:
                yield index, Done(Failure("the process that ran this cell died"), Inputs())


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
        # As bytes, because the scheduler unpickles what it is sent, and may have neither our package nor the user's.
        shared = client.submit(pickle.loads, work.packed(), pure=False)
        futures = {
            client.submit(operator.methodcaller("run", index), shared, pure=False): index for index in work.cells
        }
        while futures:
            if client.status != "running":
                raise gone
            for future in [each for each in futures if each.status in ("finished", "error", "cancelled")]:
                if future.status == "cancelled":
                    raise gone
                if shared.status == "error":
                    lack = "give the workers this package and your own modules"
                    raise InputError(
                        f"scheduler={address!r}: a worker cannot open the work, {shared.exception(30)!r}: {lack}"
                    )
                error = future.exception(30)
                if isinstance(error, MiscompiledError):
                    raise error
                yield futures.pop(future), Done(Failure(repr(error)), Inputs()) if error else future.result(30)
            time.sleep(0.02)
    except (OSError, TimeoutError, distributed.CancelledError, distributed.client.ClosedClientError) as lost:
        raise gone from lost
