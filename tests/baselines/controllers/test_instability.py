"""A law that is unstable on its own model says why, and what mends it."""

import re
import warnings

import control
import gymnasium as gym
import numpy as np
import pytest

from baselines import delay_tolerance, evaluate, make_policy, spectral_radius

OWN = "delay_gym:DelayedPlant-v1"
s = control.tf("s")
PLAIN = {"computation_delay": 0, "actuator_rate": "inf", "system_delay": 1, "sample_period": 0.1}
FAST = PLAIN | {"plant": 1 / (0.05 * s + 1) ** 2}
LEAD = PLAIN | {"plant": (8 * s + 1) / (s**2 + 4 * s + 3)}


@pytest.mark.parametrize(
    ("name", "settings", "cause", "mends"),
    [
        ("predictive", FAST, "steps are too long", ["steps"]),
        ("predictive", FAST | {"jitter": 0.02}, "steps are too long", ["steps"]),
        ("predictive", LEAD | {"system_delay": 0.05}, "too strong", ["strength"]),
        ("exact_predictive", LEAD, "too strong", ["strength"]),
        ("observer", LEAD, "too strong", ["strength"]),
        ("truncated", FAST, "too strong", ["strength"]),
    ],
)
def test_the_option_that_the_warning_names_mends_the_simulated_loop(name, settings, cause, mends):
    calm = {"episodes": 2, "reference": "constant", "duration": 100, "max_error": None} | settings
    with pytest.warns(UserWarning, match=f"unstable even on its own model.*{cause}") as caught:
        before = evaluate(name, OWN, **calm)
    said = next(str(each.message) for each in caught if "stable with" in str(each.message))
    options = {key: float(value) for key, value in re.findall(r"(\w+)=([\d.]+)", said)}
    with warnings.catch_warnings(action="error", category=UserWarning):
        after = evaluate(name, OWN, options=options, **calm)
    assert list(options) == mends and after.rmse.max() < 1e-3 and before.rmse.min() > 0.1


def test_make_policy_warns_too_and_names_no_option_that_does_not_help():
    with pytest.warns(UserWarning, match="steps=[23]0"):
        make_policy("predictive", gym.make(OWN, **FAST))
    with pytest.warns(UserWarning, match="no scaling of its gains"):
        make_policy("observer", gym.make(OWN, plant=1 / (s - 1), **PLAIN))
    # Twenty steps would take longer than the period.
    with pytest.warns(UserWarning, match="unstable even") as caught:
        evaluate("predictive", OWN, episodes=1, **FAST | {"computation_delay": {"model_time": 0.005}})
    assert not any("steps=" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore:.*stable as far as")
@pytest.mark.parametrize("peak", [0.9, 1.1])
@pytest.mark.parametrize("damping", [0.3, 1e-4])
def test_every_delay_is_tolerated_only_if_the_loops_gain_stays_below_one(peak, damping):
    plant = 1 / (s + 1)
    resonant = 2 * damping * s / (s**2 + 2 * damping * s + 1)
    frequencies = np.append(np.linspace(0.5, 1.5, 20001), 1)
    sampled = control.c2d(plant, 0.1) * control.c2d(resonant, 0.1, "tustin")
    law = float(peak / np.abs(sampled(np.exp(0.1j * frequencies))).max()) * resonant
    settings = PLAIN | {"plant": plant, "system_delay": 0}
    high = delay_tolerance(law, OWN, **settings)[1]
    assert np.isinf(high) == (peak < 1)
    if peak > 1:
        assert spectral_radius(law, OWN, **settings | {"system_delay": high}) == pytest.approx(1, abs=1e-9)
