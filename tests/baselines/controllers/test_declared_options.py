"""The manual's table of options says what the controllers really accept."""

import declared_tables
import pytest

import baselines
from baselines.controllers import CONTROLLERS


def test_every_accepted_option_is_declared_and_no_other():
    accepted = {
        (key, declared_tables.meanings(name).get(key))
        for name in CONTROLLERS
        for task in declared_tables.defaults(name)
        for key in task
    }
    kinds = {kind for each in CONTROLLERS.values() for kind in each.__mro__}
    assert accepted == {each for kind in kinds for each in vars(kind).get("meanings", {}).items()}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_giving_the_listed_defaults_changes_nothing(name):
    listed = {key: default for key, default in declared_tables.defaults(name)[0].items() if default is not None}
    plain, given = (baselines.evaluate(name, options=each, episodes=1, duration=2).cost for each in (None, listed))
    assert given == pytest.approx(plain, rel=1e-6)
