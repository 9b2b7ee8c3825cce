"""Several users' folders as one table."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import baselines
from baselines.suite import frozen
from baselines.suite.record import RECORD_FILE, Record
from delay_gym import InputError

LONG = "a very long label, as long as a path to a model, " * 2


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    def train(env_id, settings, seed):
        return lambda seen: -0.2 * (seen[..., :1] + seen[..., 1:2])

    root = tmp_path_factory.mktemp("users")
    runs = {"alice": ({"mine": "lqr", LONG: "pd"}, {}), "bob": ({"mine": train}, {"seeds": 1})}
    with pytest.MonkeyPatch.context() as patch:
        one_task(patch)
        found = {name: baselines.run_suite(who, jobs=1, out=root / name, **more) for name, (who, more) in runs.items()}
    return root, found


def one_task(patch):
    patch.setattr(frozen, "EPISODES", 6)
    patch.setitem(frozen.SUITES, "v1", replace(frozen.V1, tasks={"nominal": frozen.V1.tasks["nominal"]}))


@pytest.fixture
def alone(folders, tmp_path, monkeypatch):
    """Copy the folders into the current one, and return each one's own result."""
    one_task(monkeypatch)
    shutil.copytree(folders[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return folders[1]


def changed(folder, **changes):
    path = Path(folder, RECORD_FILE)
    replace(Record.read(path), **changes).write(path)


def means(summary):
    return {row["policy"]: row for row in summary if row["task"] == "mean"}


@pytest.mark.parametrize("is_earlier", [False, True], ids=["today's", "without the record"])
def test_rows_keep_their_scores_and_their_marks(alone, cli, is_earlier):
    for name in alone if is_earlier else ():
        Path(name, RECORD_FILE).unlink()
    code, merged, _ = cli("suite --merge alice bob --out both --json")
    rows = means(merged["summary"])
    assert code == 0 and list(rows) == ["mine (alice)", LONG, "mine (bob)", "best controller"]
    for name, result in alone.items():
        row = rows[f"mine ({name})"]
        assert (row["score"], row["score_low"]) == pytest.approx((result.score, result.score_low), abs=1e-6)
        assert row["citable"] == result.citable == (name == "alice")
    assert not merged["citable"] and "NOT CITABLE: in bob, " in merged["verdict"]
    assert r"mine (bob)\ddag{}" in Path("both/table.tex").read_text(encoding="utf-8")
    assert cli("suite --config both/settings.json --out both --json")[1]["summary"] == merged["summary"]


def test_many_long_labels_fit_a_terminal(alone):
    copies = [shutil.copytree("alice", f"copy {index}") for index in range(5)]
    result = baselines.merge_suites(copies)
    tables = str(result).partition("The shipped results were made")[0]
    assert result.citable and max(map(len, tables.splitlines())) <= 100 and "(copy 4)" in tables


def test_all_are_cut_to_the_episodes_that_they_share(alone):
    Record.read(path := Path("bob", RECORD_FILE)).first(4).write(path)
    result = baselines.merge_suites(["alice", "bob"])
    assert "share, 4 episodes" in result.verdict and not any(row["citable"] for row in result.summary)
    assert result.summary[1]["cost"] == pytest.approx(baselines.evaluate("lqr", episodes=4).cost.mean())


def test_what_cannot_be_compared_is_refused(alone, cli):
    def refused(message, folders=("alice", "bob"), **more):
        with pytest.raises(InputError, match=message):
            baselines.merge_suites(folders, **more)

    refused("another folder than those", out="alice", overwrite=True)
    refused("each folder once", ["alice", "./alice"])
    refused("at least one", [])
    refused("nowhere is not the folder of a finished run", ["nowhere"])
    assert "remove quick" in cli("suite --merge alice --quick")[2]
    record = Record.read(Path("bob", RECORD_FILE))
    row = record.entries["nominal"]
    easier = replace(row["mine"].reference, costs=1.01 * row["mine"].reference.costs)
    changed("bob", entries={"nominal": {label: replace(each, reference=easier) for label, each in row.items()}})
    refused("bob has another task or yardstick in nominal")
    changed("bob", version=2)
    refused("alice is of v1, bob is of v2")
