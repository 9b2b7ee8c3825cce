"""Stability, tuning and export follow from a controller's code, whatever it is called."""

import control
import numpy as np
import pytest
from helpers import make

import baselines
from baselines.controllers.optimal.mpc import MPC
from baselines.controllers.paper.pd import PD
from delay_gym import InputError

TASK = {"system_delay": 0.075, "duration": 3}


class Renamed(PD):
    name = "mine"


class Flipped(PD):
    def law(self, sample):
        command, memory = super().law(sample)
        return -command, memory


class FlippedOutside(PD):
    def predict(self, *arguments, **named):
        action, state = super().predict(*arguments, **named)
        return -action, state


class FlippedPlanner(MPC):
    law = lambda self, sample: (-MPC.law(self, sample)[0], sample.memory)  # noqa: E731


class Signed(PD):
    def __init__(self, settings, options, sign=1):
        super().__init__(settings, options)
        self.sign = sign

    def law(self, sample):
        return self.sign * super().law(sample)[0], sample.memory


def made(kind, *more, **settings):
    return kind(make(**TASK | settings).unwrapped.settings, {}, *more)


def radius_by_python_control(sign):
    """The delay and the computation make one period."""
    plant = control.c2d(control.ss([[0, 1, 0], [0, 0, 1], [0, 0, -5]], [[0], [0], [5]], [[1, 2, 0]], 0), 0.1)
    return np.abs(control.feedback(plant * control.tf(sign, [1, 0], 0.1)).poles()).max()


@pytest.mark.parametrize(
    ("policy", "sign"), [(Renamed, 1), (made(Renamed), 1), (Flipped, -1), (made(Flipped), -1), (made(Signed, -1), -1)]
)
def test_the_objects_own_loop_is_analysed(policy, sign):
    assert baselines.spectral_radius(policy, **TASK) == pytest.approx(radius_by_python_control(sign))
    assert baselines.evaluate(policy, episodes=1, **TASK).stable is (sign > 0)


def test_a_renamed_subclass_has_the_margins_and_the_tuning_of_its_class(brief_tuning):
    for margin in (baselines.delay_margin, baselines.period_margin, baselines.delay_tolerance):
        assert margin(made(Renamed), **TASK) == margin(Renamed, **TASK) == margin("pd", **TASK)
    assert baselines.tune(Renamed, episodes=2, **TASK) == baselines.tune("pd", episodes=2, **TASK)


def test_what_is_not_seen_in_the_law_is_not_called_stable():
    assert baselines.evaluate(made(FlippedOutside), episodes=1, **TASK).stable is None
    assert baselines.evaluate(made(FlippedPlanner), episodes=1, **TASK).stable is None
    with pytest.raises(InputError, match="`predict` of its own"):
        baselines.delay_tolerance(made(FlippedOutside), **TASK)
    with pytest.raises(InputError, match="cannot be exported"):
        baselines.export(made(FlippedOutside), make(**TASK))


def test_an_object_is_never_replaced_by_another_controller():
    with pytest.raises(InputError, match="do not give the same controller"):
        baselines.delay_margin(made(Signed, -1), **TASK)
    task = {"computation_delay": {"operation_time": "1ms"}, "duration": 3}
    costs = [baselines.evaluate(made(Signed, sign, system_delay=0.2), episodes=1, **task).cost for sign in (1, -1)]
    assert costs[1] > 2 * costs[0]


def test_the_objects_own_law_is_exported():
    ours, flipped = (baselines.export(policy, make(**TASK)).system.D for policy in (made(Renamed), Flipped))
    np.testing.assert_allclose(flipped, -ours)


class Filtered(PD):
    """It remembers in an attribute."""

    previous = 0.0

    def law(self, sample):
        self.previous = 0.9 * self.previous + 0.1 * super().law(sample)[0]
        return self.previous, sample.memory


class MixingRows(PD):
    def law(self, sample):
        command = super().law(sample)[0]
        return command / max(1, 3 * np.linalg.norm(command)), sample.memory


@pytest.mark.parametrize("kind", [Filtered, MixingRows])
def test_a_subclass_is_scored_as_in_a_plain_loop_and_left_as_it_is(kind):
    policy, env = made(kind), make(**TASK)
    first, again = (baselines.evaluate(policy, episodes=3, **TASK) for _ in range(2))
    for seed, cost in zip(first.seed, first.cost, strict=True):
        fresh, seen, state, total = made(kind), env.reset(seed=int(seed))[0], None, 0.0
        for _ in range(30):
            action, state = fresh.predict(seen, state)
            seen, *_, info = env.step(action)
            total += 0.1 * info["cost"]
        assert cost == pytest.approx(total)
    assert first.cost.tolist() == again.cost.tolist() and first.stable is None and "previous" not in vars(policy)


def test_margins_say_when_they_are_about_other_settings():
    with pytest.warns(UserWarning, match="made for other settings"):
        baselines.delay_margin(made(Renamed))
