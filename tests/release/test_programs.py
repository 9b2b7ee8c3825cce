"""Programs written against a release keep working. `release_probes.py` recorded the data on each release."""

import json

import numpy as np
import pytest
import release_probes as probes
from helpers import DATA

from delay_gym import Settings

RECORDED = {number: json.loads((DATA / f"release_{number}" / "recorded.json").read_text()) for number in probes.ADDED}
# These defaults on users' plants have been corrected since. The option `legacy` must still give what was released.
CORRECTED = {"tank smith", "tank lqr", "tank lqg", "tank mpc", "column lqg"}


def recorded(kind):
    cases = [
        (number, name, value) for number, record in RECORDED.items() for name, value in record.get(kind, {}).items()
    ]
    return pytest.mark.parametrize(
        ("name", "before"), [pytest.param(name, value, id=f"{number}-{name}") for number, name, value in cases]
    )


@pytest.mark.parametrize("number", RECORDED)
def test_public_names_take_the_same_arguments(number):
    today = probes.signatures()
    for name, before in RECORDED[number]["signatures"].items():
        positional = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        assert [each for each in before if each not in today[name]] == [], name
        assert all(each[2] is not None or each[1].startswith("VAR") for each in today[name] if each not in before), name


@pytest.mark.parametrize("number", RECORDED)
def test_settings_keep_their_defaults(number):
    assert RECORDED[number]["settings"].items() <= Settings().to_dict().items()


@recorded("flags")
def test_commands_keep_their_flags(name, before):
    assert set(before) <= set(probes.flags(name))


@recorded("trajectories")
def test_seeded_trajectories(name, before):
    for now, then in zip(probes.trajectory(*name.split()), before, strict=True):
        np.testing.assert_allclose(now["exact"], then["exact"], rtol=1e-9, atol=1e-10)
        np.testing.assert_allclose(now["seen"], then["seen"], rtol=3e-7, atol=1e-9)


@recorded("costs")
def test_controllers_costs(name, before):
    options = {"legacy": True} if name in CORRECTED else None
    np.testing.assert_allclose(probes.costs(*name.split(), options), before, rtol=1e-5)


@recorded("summaries")
def test_summaries_keep_their_columns_and_values(name, before):
    for policy, now in probes.summary(name).items():
        for column, then in before[policy].items():
            expected = pytest.approx(then, rel=1e-4, abs=1e-9) if isinstance(then, float) else then
            assert now[column] == expected, (policy, column)


@recorded("margins")
def test_margins(name, before):
    np.testing.assert_allclose(probes.margins(name), before, rtol=1e-6)


def test_delayed_mujoco():
    np.testing.assert_allclose(probes.mujoco_states(), RECORDED[2]["mujoco"], rtol=1e-6, atol=1e-9)
