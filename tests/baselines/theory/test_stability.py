import control
import numpy as np
import pytest
from helpers import closed_loop, make, table

from baselines import delay_margin, delay_tolerance, evaluate, make_policy, period_margin, spectral_radius
from baselines.controllers.paper.baseline import Baseline
from delay_gym import InputError, LinearPlant


def growth(name, options=None, **settings):
    """The simulated error of a long episode over that of one half as long."""
    calm = {"reference": "constant", "max_error": None, "max_command": 1e9, "state": [1e-3, 0, 0], "episodes": 1}
    short, long = (
        evaluate(name, options=options, duration=seconds, **calm, **settings).rmse[0] for seconds in (60, 120)
    )
    return long / short


@pytest.mark.parametrize("row", table("stability.csv"))
def test_reference_values(row):
    assert spectral_radius(row["controller"]) == pytest.approx(float(row["spectral_radius"]), abs=1e-5)
    assert delay_margin(row["controller"]) == pytest.approx(float(row["delay_margin"]), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "options", "settings"),
    [
        ("baseline", {}, {}),
        ("derivative", {}, {}),
        ("truncated", {}, {"measurement_delay": 0.07}),
        ("observer", {"gamma": 8, "observer": "luenberger"}, {"nominal": {"gain": 1.2}}),
        ("predictive", {"order": 1, "steps": 1}, {}),
        ("baseline", {}, {"plant": control.ss([[0, 1], [1, 0]], [[0], [1]], [[1, 0]], 0)}),
    ],
)
@pytest.mark.filterwarnings("ignore:λ·h")
def test_simulation_turns_unstable_at_the_delay_margin(name, options, settings):
    margin = delay_margin(name, options=options, **settings)
    inside, outside = (growth(name, options, system_delay=factor * margin, **settings) for factor in (0.96, 1.04))
    assert inside < 1 < outside


def test_simulation_turns_unstable_at_the_period_margin():
    margin = period_margin("exact_predictive")
    assert margin == pytest.approx(1.0) == period_margin("exact_predictive", sample_period=1.5)
    assert (
        growth("exact_predictive", sample_period=0.98 * margin)
        < 1
        < growth("exact_predictive", sample_period=1.02 * margin)
    )


def test_simulation_turns_unstable_at_both_ends_of_the_tolerated_mismatch():
    low, high = delay_tolerance("lqr")
    grows = [
        growth("lqr", system_delay=delay, nominal={"system_delay": 0.2}) > 1
        for delay in (low - 0.002, low + 0.002, high - 0.002, high + 0.002)
    ]
    assert grows == [True, False, False, True]


def test_the_radius_is_the_simulated_decay():
    env = make(reference="constant")
    errors = [info["error"][0] for info in closed_loop(env, make_policy("derivative", env))]
    assert errors[150] / errors[149] == pytest.approx(spectral_radius("derivative"), rel=1e-4)


def test_the_analysis_follows_the_controllers_code(monkeypatch):
    doubled, law = spectral_radius("baseline", options={"k1": 2, "k2": 4}), Baseline.law
    monkeypatch.setattr(Baseline, "law", lambda self, sample: (2 * law(self, sample)[0], sample.memory))
    assert spectral_radius("baseline") == pytest.approx(doubled)


def test_the_ends_of_the_search():
    assert delay_margin("exact_predictive") == np.inf
    assert delay_margin("baseline", options={"k1": -1}) == 0
    assert np.isnan(delay_tolerance("baseline", system_delay=1)).all()
    # Beyond this delay, steps of 0.1 s no longer fit the period.
    assert delay_margin("predictive", options={"step_size": 0.1}) == pytest.approx(0.275, abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"jitter": 0.1}, "one fixed loop"),
        ({"plant": LinearPlant([[0]], [[1]], controller=lambda e, r, t: -(e**3))}, "must be linear"),
        ({"system_delay": 900}, "limit"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        spectral_radius("baseline", **settings)
