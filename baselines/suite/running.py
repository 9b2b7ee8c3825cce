"""One number to cite: the mean score over the frozen tasks."""

import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from baselines.comparison import running
from baselines.comparison.base import Contender
from baselines.comparison.cells import Cell
from baselines.comparison.contenders import checked, named, of_object, split_label
from baselines.comparison.laws import NamedController
from baselines.comparison.learner import Learner, UsersLearner
from baselines.comparison.scheduling import Workers, usable_cores
from baselines.comparison.stored_policies import TRAINING_FILE
from baselines.comparison.stored_runs import USERS_RUN
from baselines.controllers import CONTROLLERS
from baselines.controllers.design import is_controller
from baselines.controllers.tunable import Tunable
from baselines.reporting import text
from baselines.scoring.overall import BEST_CONTROLLER
from baselines.scoring.standings import Standing
from baselines.storage.files import library_versions, plain
from baselines.storage.folders import workplace
from baselines.suite import frozen
from baselines.suite.frozen import Suite
from baselines.suite.record import RECORD_FILE, Record
from baselines.suite.reference import Reference
from baselines.suite.result import FILES, SuiteResult
from baselines.tasks.access import Access, checked_access
from delay_gym import values

# (environment id, settings, seed) -> a policy
Train = Callable[[str, dict[str, Any], int], object]
Method = Train | Tunable | str


def run_suite(
    train: Method | Sequence[Method] | Mapping[str, Method],
    *,
    suite: str = "v1",
    seeds: int | None = None,
    quick: bool = False,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    one_by_one: bool = False,
    tasks: Sequence[str] | None = None,
    recompute: bool = False,
    access: Access | None = None,
) -> SuiteResult:
    """Score a way of making policies on the frozen tasks, beside the best controller of each and our learners.

    Only your policies are played. Our results and the yardsticks ship with the package.

    Args:
        train: a function `train(env_id, settings, seed)` that returns a policy for `gym.make(env_id, **settings)`.
            Or a `baselines.Learner`, a `baselines.Tunable`, "module:object", or the name of one of our policies; or
            several of these, in a list or a dict by label.
        suite: "v1", or "v2", whose tasks are harder.
        seeds: how many times to train for each task. The default is 3, or 1 if `quick`.
        quick: whether to play only 20 episodes, with little training for our own learners. That is not citable.
        out: a folder for the report and the other files. Finished work there is reused while nothing that `train`
            used has changed. By default nothing is kept.
        jobs: how many processes share the work. The default is one for each usable core.
        scheduler: the address of a Dask scheduler, to use its cluster.
        overwrite: whether to replace other results in `out`, and call `train` again.
        one_by_one: whether to play your policies one episode at a time, and never in a batch.
        tasks: the names of the tasks to play, by default all. A part of the suite is not citable.
        recompute: whether to play the opponents and find the yardsticks here, all but the swing-up's, in place of
            reading them. Our learners' rows are then left out, and a yardstick that differs gets a warning.
        access: what your policies may know on a task with a wrong model, as in `baselines.compare`. The opponents
            have "truth".

    Returns:
        A result that prints as tables under its verdict, and has these attributes.

        - `score`, `score_low`, `score_high`: the first policy's mean score from 0 to 1, and its 95% interval. They are
          None if a task failed.
        - `version`, `citable`: the suite's version, and whether the run was complete and kept the rules.
        - `summary`: the rows of summary.csv, one for each policy and task and one for each policy's "mean". The
          opponents come last, as "best controller". `reference` has the same for our learners.
        - `differences`: the paired difference between each of your policies and each `other` of ours.
        - `verdict`, `aggregates`, `improvements`, `failures`, `warnings`, `reused`, `out`: as in a
          `baselines.Comparison`.

    Example:
        >>> import baselines
        >>> result = baselines.run_suite("lqr", suite="v2", tasks=["nominal"], jobs=1)
        >>> round(result.score, 2), result.citable
        (1.0, False)
    """
    chosen = frozen.SUITES[values.choice("suite", suite, frozen.SUITES)]
    labelled = (
        train.items()
        if isinstance(train, Mapping)
        else _labelled(train if isinstance(train, list | tuple) else [train])
    )
    one_by_one = values.flag("one_by_one", one_by_one)
    access = checked_access(access, next(iter(chosen.tasks.values())).task)
    timesteps = frozen.QUICK_TIMESTEPS if values.flag("quick", quick) else None
    contenders = [_contender(label, each, timesteps) for label, each in labelled]
    # The opponents can be recomputed alone.
    contenders = [] if values.flag("recompute", recompute) and not contenders else checked(contenders, {})
    count = values.whole("seeds", seeds if seeds is not None else 1 if quick else frozen.LEAST_SEEDS, 1, 1000)
    shortcut = "it is the quick form" if quick else None
    if not quick and count < frozen.LEAST_SEEDS and any(each.is_trained_here for each in contenders):
        shortcut = f"it has fewer than {frozen.LEAST_SEEDS} training seeds"
    if tasks is not None:
        names = [values.choice("task", each, chosen.tasks) for each in ([tasks] if isinstance(tasks, str) else tasks)]
        if not names:
            raise values.refuse("tasks", tasks, f"at least one of {', '.join(chosen.tasks)}")
        if (part := {name: each for name, each in chosen.tasks.items() if name in names}) != chosen.tasks:
            shortcut = "; ".join(filter(None, [f"it is only {len(part)} of the {len(chosen.tasks)} tasks", shortcut]))
        chosen = replace(chosen, tasks=part)
    workers = Workers(values.whole("jobs", usable_cores() if jobs is None else jobs, 1, 1024), scheduler)
    episodes = chosen.episodes(quick)
    reference = Reference.of(chosen, len(episodes))
    own = {each.label: each.style for each in contenders}
    opponents = {} if recompute else reference.opponents
    learners, shipped = ({}, []) if recompute else reference.learners(taken=list(own))
    known = [({"task": name}, entry) for name, entry in (*opponents.items(), *shipped)]
    cells = []
    for name, each in chosen.tasks.items():
        cells += running.cells_at({"task": name}, each.task, contenders, range(count), episodes, one_by_one, access)
        cells += [] if name in opponents else opponent_cells(chosen, name, episodes)
    request = {"command": "suite", "policies": [each.written for each in contenders], "seeds": count, "quick": quick}
    request |= {"one_by_one": True} if one_by_one else {}
    request |= {"access": access} if access else {}
    request |= {} if suite == "v1" else {"suite": suite}
    request |= {"tasks": None if tasks is None else list(chosen.tasks)}
    folder = None if out is None else Path(out)
    with workplace(folder, request, FILES, overwrite) as (work, stage):
        for pattern in (f"cells/{UsersLearner.kind}-*", f"runs/{USERS_RUN}-*/{TRAINING_FILE}") if overwrite else ():
            for stale in work.glob(pattern):
                stale.unlink()
        findings = running.find(cells, work, workers, reference.measure(recompute), known)
        rows = {
            str(each.point["task"]): [row for row in each.standings if row.label not in learners]
            for each in findings.rankings
        }
        shortcut = shortcut or ("some cells failed" if findings.failures else None)
        shortcut = "; ".join(filter(None, [shortcut, *_advantages(rows)])) or None
        record = Record(
            version=chosen.version,
            episodes=len(episodes),
            definitions={name: chosen.definition(name) for name in chosen.tasks},
            entries={name: {row.label: row.entry for row in rows.get(name, [])} for name in chosen.tasks},
            styles=own,
            shortcut=shortcut,
            command=_command(request | {"recompute": recompute}),
            versions=library_versions(),
        )
        if differing := reference.differing(record):
            findings.warnings.append(
                f"warning: the yardstick of {', '.join(differing)} differs from the shipped one, so these scores "
                "cannot be compared with other people's. Leave out recompute"
            )
        findings.notes.extend([reference.origin] * bool(known))
        result = SuiteResult(chosen, findings, own, learners, shortcut, folder)
        if folder is not None:
            record.write(stage / RECORD_FILE)
            result._write(stage)
    text.warn_of(result.failures + result.warnings)
    return result


def opponent_cells(suite: Suite, name: str, episodes: range) -> list[Cell]:
    """Return the work of playing one task's opponent."""
    each = suite.tasks[name]
    opponent = NamedController(
        BEST_CONTROLLER, each.opponent, each.options, law=CONTROLLERS[each.opponent], chosen_on=each.tuning_episodes
    )
    return running.cells_at({"task": name}, each.task, [opponent], range(1), episodes, access="truth")


def _advantages(by_task: Mapping[str, Sequence[Standing]]) -> list[str]:
    rows = [row for each in by_task.values() for row in each]
    found = [f"{row.label} {each}" for row in rows for result in row.entry.results for each in result.advantages]
    repeated = (row for row in rows if row.distinct_seeds < min(row.seeds, frozen.LEAST_SEEDS))
    return list(dict.fromkeys([*found, *(f"{row.label} gives the same policy for several seeds" for row in repeated)]))


def _command(request: Mapping[str, Any]) -> str:
    words = ["delay-gym", request["command"], *request["policies"]]
    for key, value in request.items():
        if value and key not in ("command", "policies"):
            given = [] if value is True else [",".join(value) if isinstance(value, list) else str(value)]
            words += ["--" + key.replace("_", "-"), *given]
    return shlex.join(words)


def _labelled(trains: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each with its label. Functions of one name are numbered."""
    functions = [each.train if isinstance(each, Learner) else each for each in trains]
    names = [
        each.name if isinstance(each, Tunable) else getattr(getattr(each, "func", each), "__name__", "policy")
        for each in functions
    ]
    for index, (name, train) in enumerate(zip(names, trains, strict=True)):
        number = f" {names[: index + 1].count(name)}" if names.count(name) > 1 else ""
        yield split_label(train) if isinstance(train, str) else (name + number, train)


def _contender(label: str, train: object, timesteps: int | None) -> Contender:
    if label == BEST_CONTROLLER:
        raise values.refuse("label", label, "any but this one, which the opponents have")
    if isinstance(train, Tunable | Learner):
        return of_object(label, plain(train), {}, given=train)
    if callable(train) and not hasattr(train, "predict") and not is_controller(train):
        return UsersLearner(label, plain(train), given=train)
    if not isinstance(train, str):
        allowed = "a function of (env_id, settings, seed) that returns a policy, a Tunable, or a name of ours"
        raise values.refuse("train", train, allowed)
    return named(label, train, {}).for_suite(timesteps)
