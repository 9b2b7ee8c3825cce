"""The shipped results are what today's code gives, and a user's row stands beside them."""

import hashlib
from dataclasses import replace

import numpy as np
import pytest

import baselines
from baselines.comparison.base import Job
from baselines.scoring.overall import BEST_CONTROLLER
from baselines.suite import frozen, reference
from baselines.suite.record import RECORD_FILE, Record
from baselines.suite.running import opponent_cells
from baselines.yardsticks.yardstick import BEST_KNOWN, yardstick
from delay_gym import InputError

REGENERATE = "regenerate the reference results with: scripts/results suite suite2"
TASKS = [(version, name) for version, suite in frozen.SUITES.items() for name in suite.tasks]


@pytest.mark.parametrize("suite", frozen.SUITES.values(), ids=frozen.SUITES)
def test_the_shipped_results_are_of_the_suite_as_it_is_defined(suite):
    record = Record.read(path := reference.reference_file(suite))
    assert record.definitions == {name: suite.definition(name) for name in suite.tasks}, REGENERATE
    assert (record.version, record.episodes, record.shortcut) == (suite.version, frozen.EPISODES, None)
    assert "--recompute" in record.command and "numpy" in record.versions and path.stat().st_size < 250_000


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("version", "name"), TASKS)
def test_an_opponent_and_a_yardstick_replay_as_shipped(version, name):
    suite = frozen.SUITES[version]
    episodes = suite.episodes()[:3]
    stored = Record.read(reference.reference_file(suite)).first(3).entries[name][BEST_CONTROLLER]
    (cell,) = opponent_cells(suite, name, episodes)
    player = cell.contender.prepare(Job(cell.snapshot, own_settings=cell.own_settings, access=cell.access)).player
    played = player.score(episodes)
    # Another processor rounds otherwise, and a search or a switching filter may then go another way in an episode.
    assert np.median(np.abs(played.cost / stored.results[0].cost - 1)) < 1e-3, REGENERATE
    assert played.diverged.tolist() == stored.results[0].per_episode["diverged"].tolist()
    assert player.paid.computation_time == pytest.approx(stored.results[0].computation_delay)
    least = yardstick(suite.tasks[name].task, player.paid.period, episodes)
    ratios = stored.reference.costs / least.costs
    assert least.name == stored.reference.name
    if suite.tasks[name].has_fixed_yardstick:
        # Many starts find no worse than the usual search, which is among them.
        assert np.median(ratios) < 1.001 and ratios.max() > 0.9
    else:
        assert np.median(np.abs(ratios - 1)) < (1e-3 if least.name == BEST_KNOWN else 1e-5), REGENERATE


def test_the_swing_ups_yardstick_is_the_released_one():
    costs = Record.read(reference.reference_file(frozen.V2)).entries["swing-up"][BEST_CONTROLLER].reference.costs
    assert costs[:3].tolist() == [6.4516645, 13.555799, 19.806137]
    assert hashlib.sha256(costs.astype("<f8").tobytes()).hexdigest()[:16] == "0fe241fff2616c64"


def damped(env_id, settings, seed):
    return lambda seen: -(0.2 + seed / 100) * (seen[..., :1] + seen[..., 1:2])


def run(train, **more):
    return baselines.run_suite(train, **{"suite": "v2", "quick": True, "tasks": "nominal", "jobs": 1} | more)


def scores(rows):
    return {row["policy"]: row["score"] for row in rows if row["task"] == "mean"}


@pytest.fixture
def made_up_learners(tmp_path, monkeypatch):
    """Ship an `apg` that scores 0.4, 0.5 and 0.6 with its seeds, and a `ppo` that also diverges half the time."""
    record = Record.read(reference.reference_file(frozen.V2))

    def learner(opponent, label):
        diverged = (np.arange(300) % 2 == 0) & (label == "ppo")
        own = opponent.results[0]
        results = [
            replace(
                own,
                per_episode=own.per_episode | {"cost": opponent.reference.costs / score, "diverged": diverged},
                signature=str(score),
                training_steps=1000,
                privileged=label == "apg",
                stable=None,
            )
            for score in (0.4, 0.5, 0.6)
        ]
        return replace(opponent, label=label, is_controller=False, training_seeds=[0, 1, 2], results=results)

    styles = dict.fromkeys(["apg", "ppo"])
    entries = {
        task: {BEST_CONTROLLER: row[BEST_CONTROLLER], **{each: learner(row[BEST_CONTROLLER], each) for each in styles}}
        for task, row in record.entries.items()
    }
    replace(record, entries=entries, styles=styles).write(path := tmp_path / "shipped.npz")
    monkeypatch.setattr(reference, "reference_file", lambda suite: path)


@pytest.mark.usefixtures("made_up_learners")
def test_only_the_users_policy_is_played_and_stands_beside_all_of_ours(tmp_path):
    result = run({"ppo": "lqr"}, tasks=["nominal", "field"], out=tmp_path / "o")
    assert len(list((tmp_path / "o" / "cells").iterdir())) == 2
    assert list(scores(result.summary)) == ["ppo", BEST_CONTROLLER]
    assert scores(result.reference) == pytest.approx({"apg": 0.5, "ppo (shipped)": 0.25})
    assert (result.reference[0]["training_steps"], result.reference[0]["privileged"]) == (2000, True)
    others = scores(result.summary[3:] + result.reference)
    assert {row["other"]: row["difference"] for row in result.differences} == pytest.approx(
        {label: result.score - score for label, score in others.items()}
    )
    assert "our best learner, apg (with privileged information), which scores 0.500" in result.verdict
    assert "ppo (shipped)" in (tmp_path / "o" / "report.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("made_up_learners")
def test_recomputing_gives_the_shipped_numbers_and_a_file_that_could_ship(tmp_path):
    shipped, again = run("mpc"), run("mpc", recompute=True, out=tmp_path / "o")
    played = sorted(cell.name.partition("-")[0] for cell in (tmp_path / "o" / "cells").iterdir())
    assert played == ["controller", "controller", "yardstick"] and not again.reference and not again.warnings
    assert scores(again.summary) == pytest.approx(scores(shipped.summary), abs=1e-5)
    assert "cannot be told from the best controller" in again.verdict
    record = Record.read(tmp_path / "o" / RECORD_FILE)
    assert record.command == "delay-gym suite mpc --seeds 1 --quick --suite v2 --tasks nominal --recompute"
    kept = record.entries["nominal"]["mpc"].results[0]
    assert (kept.computation_delay, kept.stable, kept.trace) == (pytest.approx(0.025), True, None) and kept.margins


def test_a_recomputed_yardstick_that_has_moved_is_reported(monkeypatch):
    monkeypatch.setattr("baselines.yardsticks.optimum.optimal_costs", lambda settings, seeds: np.ones(len(seeds)))
    with pytest.warns(UserWarning, match="the yardstick of nominal differs from the shipped one"):
        run([], recompute=True)


def test_a_policy_with_another_timing_changes_nobody_elses_score(tmp_path, monkeypatch):
    def quicker(env_id, settings, seed):
        (policy := damped(env_id, settings, seed)).computation_delay = 0.002
        return policy

    chunks = frozen.SuiteTask("DelayedDoubleIntegrator-v0", {"duration": 2, "chunk": {"length": 8, "every": 4}}, "lqr")
    monkeypatch.setitem(frozen.SUITES, "v2", replace(frozen.V2, tasks={"nominal": chunks}))
    alone = run([], recompute=True, out=tmp_path / "ours")
    monkeypatch.setattr(reference, "reference_file", lambda suite: tmp_path / "ours" / RECORD_FILE)
    beside = run(quicker, out=tmp_path / "o")
    assert scores(beside.summary)[BEST_CONTROLLER] == pytest.approx(alone.score, abs=1e-6)
    entries = Record.read(tmp_path / "o" / RECORD_FILE).entries["nominal"]
    own, common = (entries[label].reference.costs for label in ("quicker", BEST_CONTROLLER))
    expected = yardstick(chunks.task, 0.1, frozen.V2.episodes(quick=True), computation_time=0.002).costs
    assert own == pytest.approx(expected, rel=1e-5) and np.any(own < 0.9999 * common)


def test_a_changed_opponent_is_played_and_a_failing_policy_still_gives_a_result(monkeypatch):
    with pytest.warns(UserWarning, match="ZeroDivisionError"):
        assert run(lambda env_id, settings, seed: 1 / 0).score is None
    changed = replace(frozen.V2.tasks["nominal"], opponent="pd")
    monkeypatch.setitem(frozen.SUITES, "v2", replace(frozen.V2, tasks={"nominal": changed}))
    assert len(set(scores(run("pd").summary).values())) == 1


def test_a_damaged_file_is_refused(tmp_path):
    whole = reference.reference_file(frozen.V1).read_bytes()
    for content in (b"", b"text", whole[:5000], whole[:500] + bytes(50) + whole[550:]):
        (path := tmp_path / RECORD_FILE).write_bytes(content)
        with pytest.raises(InputError, match="cannot be read as a suite's results"):
            Record.read(path)
