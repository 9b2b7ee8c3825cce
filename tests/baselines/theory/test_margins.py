"""Gain and phase margins, the peak sensitivity, and stability over ranges, against python-control."""

import control
import numpy as np
import pytest

import baselines
from baselines import margins

s = control.tf("s")
OWN = "DelayedPlant-v2"
BARE = {"computation_delay": 0, "actuator_rate": "inf"}
SERVO = BARE | {"plant": 5 / (s * (0.2 * s + 1)), "sample_period": 0.01, "system_delay": 0.03, "duration": 2}
SERVO |= {"reference": {"kind": "step", "amplitude": 1, "start": 0.1}}
HEATER = {"plant": {"num": [0.17706], "den": [167.59, 1]}, "actuator_rate": 0.073886, "sample_period": 2}
HEATER |= {"duration": 1000, "max_command": 127.5, "computation_delay": 0, "nominal": {"system_delay": 0}}
HEATER |= {"reference": {"kind": "step", "initial": 0, "final": 7}}


def sampled_loop(plant, law, period, late):
    z = control.tf([1, 0], 1, period)
    held = control.c2d(control.ss(plant), period)
    delay = control.append(*[control.ss(z**-late)] * held.ninputs)
    return control.c2d(control.ss(law), period, "tustin") * held * delay


def by_grid(loop):
    """The figures of one input from a dense frequency response."""
    return control.stability_margins(control.frd(loop, np.geomspace(1e-3, 0.9999 * np.pi / loop.dt, 3000)))


@pytest.mark.parametrize(
    ("plant", "law", "period", "late"),
    [
        (5 / (s * (0.2 * s + 1)), 1 + 0.5 / s, 0.01, 3),
        (2 / ((3 * s + 1) * (s + 1)), 0.4 + 0.1 / s, 0.2, 11),
        (1 / (s - 1), 2 + 0.3 / s, 0.05, 2),
        (9 / (s**2 + 0.06 * s + 9) / (s + 1), 0.01 / s, 0.1, 4),
    ],
)
def test_the_margins_are_python_controls(plant, law, period, late):
    found = margins(law, OWN, plant=plant, sample_period=period, system_delay=late * period, **BARE)
    loop = sampled_loop(plant, law, period, late)
    gain, phase, nearest, *_ = by_grid(loop)
    assert (found.gain_margin, found.phase_margin) == pytest.approx((gain, phase), rel=2e-3)
    assert found.peak_sensitivity == pytest.approx(1 / nearest, rel=2e-3) and found.stable
    point = np.exp(0.3j)
    assert found.loop(point) == pytest.approx(loop(point)) and found.loop.dt == period
    edge = baselines.spectral_radius(
        found.gain_margin * law, OWN, plant=plant, sample_period=period, system_delay=late * period, **BARE
    )
    assert edge == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("name", ["predictive", "lqg", "mpc", "smith"])
def test_the_gain_margin_of_a_predictor_is_where_its_loop_turns_unstable(name):
    task = {"system_delay": 0.237, "nominal": {"gain": 1}}
    found = margins(name, **task)
    assert baselines.spectral_radius(name, gain=found.gain_margin, **task) == pytest.approx(1, abs=1e-6)
    closed = control.feedback(found.loop, 1)
    assert np.abs(closed.poles()).max() == pytest.approx(baselines.spectral_radius(name, **task), abs=1e-6)


def test_several_inputs():
    plant = control.combine_tf([[1 / (s + 1), 0.6 / (2 * s + 1)], [0.5 / (s + 1), 1 / (3 * s + 1)]])
    law = control.append(control.ss(0.8 + 0.5 / s), control.ss(1 + 0.3 / s))
    found = margins(law, OWN, plant=plant, sample_period=0.1, system_delay=0.5, **BARE)
    loop = found.loop
    angles = np.geomspace(1e-3, np.pi, 4000)
    own = np.moveaxis(plant(1j * angles / 0.1), -1, 0)[800]
    expected = law(1j * angles[800] / 0.1) @ own * np.exp(-1j * angles[800] * 5.5)
    np.testing.assert_allclose(loop(np.exp(1j * angles[800])), expected, rtol=1e-3)
    sensitivity = np.linalg.inv(np.eye(2) + np.moveaxis(loop(np.exp(1j * angles)), -1, 0))
    assert found.peak_sensitivity == pytest.approx(np.linalg.norm(sensitivity, 2, axis=(1, 2)).max(), rel=1e-4)
    each = [by_grid(control.feedback(loop, np.diag([k, 1 - k]))[k, k]) for k in range(2)]
    assert found.phase_margin == pytest.approx(min(own[1] for own in each), rel=2e-3)


def test_tuning_keeps_to_a_bound(brief_tuning):
    gains = baselines.tune("pid", OWN, max_sensitivity=1.5, episodes=1, **SERVO)
    assert 1.1 < margins("pid", OWN, options=gains, **SERVO).peak_sensitivity <= 1.5
    with pytest.warns(UserWarning, match="peak sensitivity of at most 1;"):
        baselines.tune(
            baselines.Tunable(lambda env, kp: kp + 0 * s, kp=(1, 2)), OWN, max_sensitivity=1, episodes=1, **SERVO
        )


@pytest.mark.parametrize("name", ["pid", "smith"])
def test_a_range_does_not_hide_an_unstable_loop(name):
    gains = {"kp": 160.0, "ki": 3.0}
    for delay in (30, (28, 32), (0, 30)):
        assert baselines.evaluate(name, OWN, episodes=2, options=gains, system_delay=delay, **HEATER).stable is False
    assert baselines.evaluate(name, OWN, episodes=2, options=gains, system_delay=(0, 1), **HEATER).stable
    assert not margins(name, OWN, options=gains, system_delay=(0, 30), **HEATER).stable


def test_with_ranges_the_worst_margins_are_reported(tmp_path):
    law = 1 + 0.5 / s
    task = SERVO | {"system_delay": (0.02, 0.04), "gain": (0.8, 1.3)}
    worst = margins(law, OWN, **SERVO | {"system_delay": 0.04, "gain": 1.3})
    (row,) = baselines.compare({"mine": law}, OWN, episodes=3, out=tmp_path, **task).summary
    assert row["stable"] and (tmp_path / "sensitivity.png").exists()
    for name in ("gain_margin", "phase_margin", "peak_sensitivity"):
        assert row[name] == pytest.approx(getattr(worst, name))


def test_mpc_has_the_delay_tolerance_that_a_comparison_prints():
    assert baselines.delay_tolerance("mpc") == baselines.delay_tolerance("lqg")


def test_instability_between_a_ranges_ends_and_its_middle_is_found():
    plant, law = 25 / ((s + 1) * (s**2 + 0.1 * s + 25)), 0.2 + 0.16 / s
    stable = {
        late: np.abs(control.feedback(sampled_loop(plant, law, 0.125, late)).poles()).max() < 1
        for late in (5, 9, 15, 25)
    }
    assert stable == {5: True, 9: False, 15: True, 25: True}
    assert not margins(law, OWN, plant=plant, sample_period=0.125, system_delay=(0.625, 3.125), **BARE).stable


@pytest.mark.parametrize("kp", [0.4, 0.7])
def test_a_sluggish_loop_tolerates_the_delay_that_a_walk_finds(kp, monkeypatch):
    tank = {"plant": {"num": [2], "den": [120, 1]}, "system_delay": 30.3, "sample_period": 1, "measurement_delay": 0.4}
    task = {"env": "DelayedPlant-v2", "options": {"kp": kp, "ki": 0.004}, **tank}
    sizes, eigvals = [], np.linalg.eigvals
    monkeypatch.setattr(np.linalg, "eigvals", lambda matrix: (sizes.append(matrix.shape[-1]), eigvals(matrix))[1])
    quick = baselines.delay_tolerance("pid", **task)
    assert quick[1] > 100 and sum(size > 100 for size in sizes) == 1
    monkeypatch.setattr("baselines.stability.closed_loop.SampledLoop.critical_horizon", lambda *_: None)
    assert quick == pytest.approx(baselines.delay_tolerance("pid", **task), rel=1e-7)
