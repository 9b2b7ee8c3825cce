"""The standard tests of process control: set-point steps and load steps."""

import control
import gymnasium as gym
import numpy as np
import pytest

import baselines
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, LinearPlant, Plant, Settings
from delay_gym.simulation.simulator import Simulator

V1 = "delay_gym:DelayedPlant-v1"
IDEAL = {"computation_delay": 0, "actuator_rate": "inf"}
TANK = IDEAL | {"plant": control.tf(2, [120, 1]), "system_delay": 30, "sample_period": 1, "duration": 900}
LAG = IDEAL | {"plant": control.tf(1, [4, 1]), "system_delay": 1, "sample_period": 0.05, "duration": 30}
SLOW = IDEAL | {"system_delay": 10, "sample_period": 2, "duration": 1200, "max_command": 100, "max_error": None}


def two_tanks(x, u, t):
    return [(x[1] - x[0]) / 20, (0.8 * u[0] - x[1]) / 150]


def reactor(x, u, t):
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209 * rate + 2.09 * (u[0] - x[1])]


def episode(name, start=None, **settings):
    """The states after each step, and the commands."""
    env = gym.make(V1, **settings)
    nominal = env.unwrapped.settings.nominal_model
    policy = baselines.make_policy(name, env) if name else None
    observation, info = env.reset(seed=0, options=None if start is None else {"state": start})
    states, commands, memory = [info["state"]], [], None
    for _ in range(env.unwrapped.settings.steps):
        action, memory = policy.predict(observation, memory) if name else (nominal.action(nominal.trim)[:, 0], None)
        observation, *_, info = env.step(action)
        states.append(info["state"])
        commands.append(nominal.command(action[:, None])[:, 0])
    return np.array(states), np.array(commands)


@pytest.mark.parametrize("start", [0.0, 2.0, 2.437])
@pytest.mark.parametrize("plant", [control.tf(1, [4, 1]), Plant(lambda x, u, t: (u - x) / 4, 1)])
def test_a_load_step_acts_from_its_very_instant(plant, start):
    load = {"kind": "step", "size": 0.7, "start": start, "bias": 0.1}
    states, _ = episode(None, [0, 0], **LAG | {"plant": plant, "duration": 6}, reference="constant", disturbance=load)
    t = 0.05 * np.arange(len(states))
    expected = 0.1 * (1 - np.exp(-t / 4)) + 0.7 * (1 - np.exp(-np.maximum(t - start, 0) / 4))
    np.testing.assert_allclose(states[:, 0], expected, atol=1e-8)


def test_a_drawn_load_is_unannounced_and_the_same_in_a_batch_and_after_a_restart():
    load = {"kind": "step", "size": (1, 2), "start": (0.5, 1.5), "std": 0.1}
    common = {"duration": 2, "max_error": None, "jitter": 0.15, "measurement_delay": 0.03}

    def observations(seeds, disturbance):
        simulator = Simulator(Settings(**common, disturbance=disturbance), len(seeds), restart_finished=True)
        simulator.reset(seeds)
        seen = []
        for step in range(41):
            simulator.step(np.full((len(seeds), 1), np.sin(step)), (len(seeds), 1))
            seen.append(simulator.observation.copy())
        return np.array(seen)

    loaded, free = observations([3, 4, 5], load), observations([3, 4, 5], {"std": 0.1})
    np.testing.assert_array_equal(loaded[:, 1], observations([4], load)[:, 0])
    for begun in (0, 21):
        np.testing.assert_allclose(loaded[begun : begun + 5], free[begun : begun + 5], atol=1e-6)
        assert (loaded[begun + 19, :, 1] - free[begun + 19, :, 1] > 0.45).all()
    assert Settings(**Settings(disturbance=load).to_dict()).disturbance == Settings(disturbance=load).disturbance


def test_the_optimum_under_a_load_step_is_that_of_least_squares():
    settings = LAG | {"sample_period": 0.5, "duration": 8, "reference": "constant", "command_weight": 0.01}
    settings |= {"plant": LinearPlant(control.tf(1, [4, 1]), start_error=0), "max_command": 100}
    t = 0.5 * np.arange(1, 17)

    def step_at(start):
        return 1 - np.exp(-np.maximum(t - start, 0) / 4)

    pulses = np.array([step_at(1 + 0.5 * k) - step_at(1.5 + 0.5 * k) for k in range(16)]).T
    _, (least,), *_ = np.linalg.lstsq(np.vstack([pulses, 0.1 * np.eye(16)]), np.pad(step_at(0.7), (0, 16)))
    env = gym.make(V1, **settings, disturbance={"size": 1, "start": 0.7})
    env.reset(seed=0)
    assert baselines.optimal_cost(env) == pytest.approx(0.5 * least, rel=1e-6)


@pytest.mark.parametrize("max_error", [{}, {"max_error": None}])
@pytest.mark.parametrize("disturbance", [10, {"kind": "step", "size": 10, "start": 100}])
def test_rejecting_a_load_is_not_divergence(disturbance, max_error):
    settings = TANK | {"reference": "constant", "disturbance": disturbance, "max_command": 50} | max_error
    pid, lqr = (baselines.evaluate(name, V1, episodes=2, **settings) for name in ("pid", "lqr"))
    assert not pid.diverged.any()
    assert (pid.cost < lqr.cost).all()


@pytest.mark.parametrize("name", ["lqr", "smith", "mpc", "predictive"])
def test_without_preview_nothing_moves_before_the_step(name):
    settings = LAG | {"reference": {"kind": "step", "start": 3}, "duration": 5}
    for preview, first in ((True, 2.0), (False, 3.0)):
        _, commands = episode(name, [0, 0], **settings, preview=preview)
        assert 0.05 * np.flatnonzero(np.abs(commands) > 1e-6)[0] == pytest.approx(first)


@pytest.mark.parametrize("reference", ["sum_of_sines", "chirp", lambda t: (t * t, 2 * t, 2, 0)])
def test_without_preview_a_smooth_reference_is_continued(reference):
    envs = [
        gym.make("delay_gym:DelayedDoubleIntegrator-v0", reference=reference, preview=each) for each in (True, False)
    ]
    true, guessed = (env.reset(seed=0)[0][env.unwrapped.observation_layout["reference_ahead"]] for env in envs)
    assert guessed[0] == pytest.approx(true[0], abs=2e-3)


def test_a_step_at_time_zero_is_a_step():
    at_once, later = (
        baselines.evaluate(
            "pid", V1, episodes=1, **LAG | {"plant": LinearPlant(LAG["plant"], start_error=0)}, reference=step
        )
        for step in ({"kind": "step", "start": 0}, {"kind": "step", "start": 2})
    )
    assert at_once.overshoot == pytest.approx(later.overshoot, abs=1e-6)
    assert at_once.settling_time == pytest.approx(later.settling_time)


def test_each_output_steps_from_its_own_level_to_its_own():
    plant = LinearPlant([[-1, 0.3], [0.2, -0.5]], [[1, 0], [0.5, 1]], start_error=0)
    step = {"kind": "step", "initial": {"per_output": [40, -5]}, "final": {"per_output": [42, -5]}, "start": 2}
    states, _ = episode("lqr", plant=plant, reference=step, preview=False, max_command=20)
    np.testing.assert_allclose(states[:21, :2], [[40, -5]] * 21, atol=1e-4)
    np.testing.assert_allclose(states[-1, :2], [42, -5], atol=0.01)


def test_a_nonlinear_plant_rests_at_the_level_before_its_step():
    plant = Plant(
        lambda x, u, t: [(np.sqrt(x[1]) - np.sqrt(x[0])) / 5, (u[0] - np.sqrt(x[1])) / 5], 2, trim=1, start_error=0
    )
    step = {"kind": "step", "initial": 1, "final": 4, "start": 10}
    states, _ = episode(None, plant=plant, reference=step, duration=9)
    np.testing.assert_allclose(states, 1, atol=1e-6)


def test_the_default_target_is_checked_against_the_dynamics():
    step = {"kind": "step", "amplitude": 30}
    own, _ = episode("lqr", plant=Plant(two_tanks, 2), **SLOW, reference=step)
    linear, _ = episode("lqr", plant=([[-1 / 20, 1 / 20], [0, -1 / 150]], [[0], [0.8 / 150]]), **SLOW, reference=step)
    assert own[-1, 0] == pytest.approx(29.96, abs=0.01)
    assert linear[-1, 0] == pytest.approx(own[-1, 0], abs=0.05)


def test_a_reactor_starts_at_its_equilibrium():
    plant = Plant(reactor, 2, start_error=0)
    env = gym.make(V1, plant=plant, reference={"kind": "constant", "value": 0.9})
    concentration, temperature, _ = env.reset(seed=0)[1]["state"]
    assert 7.2e10 * np.exp(-8750 / temperature) * concentration == pytest.approx(0.1)


def test_a_target_at_which_the_plant_cannot_rest_is_doubted():
    reference = {"kind": "constant", "value": 30}
    wrong, right = (Plant(two_tanks, 2, target=each) for each in (lambda r: r[:2], lambda r: [r[0], r[0] + 20 * r[1]]))
    assert "cannot rest at its target" in Settings(plant=wrong, reference=reference).cautions()[0]
    assert not Settings(plant=right, reference=reference).cautions()


def test_a_step_that_would_end_the_episode_is_warned_of():
    with pytest.warns(UserWarning, match="a step of 30 is beyond max_error=5"):
        gym.make(V1, plant=Plant(two_tanks, 2), reference={"kind": "step", "amplitude": 30}, max_error=5)


def test_a_large_step_of_a_nonlinear_plant_is_not_divergence():
    settings = {key: value for key, value in SLOW.items() if key != "max_error"}
    step = {"kind": "step", "initial": 40, "final": 50}
    assert not baselines.evaluate("pid", V1, episodes=1, plant=Plant(two_tanks, 2), reference=step, **settings).diverged


def test_a_load_test_at_a_set_point_has_the_iae_of_the_integral_gain():
    """With no overshoot, ∫e = load/ki."""
    load = {"kind": "step", "size": -5, "start": 100}
    settings = TANK | {"reference": {"kind": "constant", "value": 50}, "duration": 2000, "command_range": (0, 100)}
    result = baselines.evaluate(control.tf([120, 1], [120, 0]), V1, episodes=1, disturbance=load, **settings)
    assert result.iae == pytest.approx(5 * 120, rel=1e-4)


@pytest.mark.parametrize("gain", [1.3, (0.8, 1.2)])
def test_a_step_response_does_not_depend_on_the_level_whatever_the_gain(gain):
    low, high = (
        baselines.evaluate("pid", V1, episodes=3, **LAG, gain=gain, nominal={"gain": 1}, reference=step)
        for step in ({"kind": "step", "initial": level, "final": level + 1} for level in (0, 40))
    )
    np.testing.assert_allclose([high.overshoot, high.iae], [low.overshoot, low.iae], atol=1e-4)


def test_a_first_level_beyond_the_limits_is_warned_of():
    with pytest.warns(UserWarning, match=r"takes a command of \[120"):
        gym.make(V1, **TANK, command_range=(0, 100), reference={"kind": "step", "initial": 240, "final": 50})


@pytest.mark.parametrize(("finals", "starts"), [([1, 1], [1, 60]), ([1, 0], [1, 1])])
def test_the_settling_time_of_two_outputs_includes_their_interaction(finals, starts):
    step = {"kind": "step", "final": {"per_output": finals}, "start": {"per_output": starts}}
    settings = {"plant": ([[-1, 0.3], [0.6, -0.5]], [[1, 0], [0.5, 1]]), "reference": step, "duration": 100}
    gains = {"kp": [0.3, 0.1], "ki": [0.3, 0.1]}
    env = gym.make(V1, **settings)
    policy, memory, outputs = baselines.make_policy("pid", env, **gains), None, []
    observation, _ = env.reset(seed=0)
    for _ in range(1000):
        action, memory = policy.predict(observation, memory)
        observation, *_, info = env.step(action)
        outputs.append(info["state"][:2])
    last_outside = [0.1 * (np.flatnonzero(each > 0.02)[-1] + 1) for each in np.abs(np.subtract(outputs, finals)).T]
    expected = (np.subtract(last_outside, starts) + 0.1).max()
    assert baselines.evaluate("pid", env, options=gains, episodes=1).settling_time == pytest.approx(expected)


def test_a_plant_without_an_equilibrium_is_asked_for_its_target():
    with pytest.raises(InputError, match="needs a target="):
        gym.make(V1, plant=Plant(lambda x, u, t: [1 + x[1] ** 2, u[0]], 2))


@pytest.mark.parametrize("factor", [[1, 0], [1, -2], [1, 0, 4], [1, 0, 0]])
def test_a_common_factor_changes_no_cost(factor):
    plants = [
        {"num": np.polymul([2], each).tolist(), "den": np.polymul([10, 1], each).tolist()} for each in (factor, [1])
    ]
    cancelled, plain = (baselines.evaluate("lqr", V1, episodes=2, plant=plant).cost for plant in plants)
    np.testing.assert_allclose(cancelled, plain, rtol=1e-6)


def test_a_nonlinear_plant_is_reported_under_the_id_that_it_ran_as():
    for version in ("DelayedPlant-v0", "DelayedPlant-v1"):
        assert PlantTask(f"delay_gym:{version}", {"plant": Plant(two_tanks, 2)}).env_id == version
