import control
import gymnasium as gym
import numpy as np
import pytest
from blind_bound import blind_costs
from helpers import BUILT_IN, OWN, TEXTBOOK, closed_loop, make, timing

from baselines import delay_tolerance, evaluate, make_policy, spectral_radius, theory, tune
from baselines.controllers import CONTROLLERS
from baselines.tasks import seeds
from baselines.tasks.plant_task import PlantTask
from baselines.yardsticks.best_known import best_known
from baselines.yardsticks.yardstick import yardstick
from delay_gym import InputError, Plant, Settings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def against_the_yardstick(policy, episodes, **settings):
    task = PlantTask(settings=settings)
    scores = evaluate(policy, task, episodes=episodes)
    return scores.cost, yardstick(
        task, task.settings().period, range(seeds.REPORTING, seeds.REPORTING + episodes)
    ).costs


def test_adaptive_meets_its_target_where_the_model_is_uncertain():
    assert evaluate("adaptive", episodes=300, scenario="uncertain").cost.mean() <= 0.145


@pytest.mark.parametrize(
    "settings",
    [
        {"actuator_rate": (1.5, 20), "disturbance": (-1, 1)},
        {"system_delay": (0, 0.4), "gain": (0.5, 1.5), "plant": {"num": [3], "den": [1, 1, 4]}, "scored_by": "outputs"},
    ],
)
def test_adaptive_is_as_good_on_other_ranges(settings):
    cost, least = against_the_yardstick("adaptive", 20, **settings)
    assert cost.mean() < 1.25 * least.mean()


@pytest.mark.parametrize(("system_delay", "gain"), [((0.3, 0.9), (0.7, 2)), ((0.8, 1.2), (0.8, 1.2))])
def test_adaptive_is_near_the_best_that_can_be_done_without_knowing_the_draws(system_delay, gain):
    ranges = {"system_delay": system_delay, "gain": gain}
    cost, least = against_the_yardstick("adaptive", 100, max_command=100, measurement_noise=0.002, **ranges)
    blind, knowing = blind_costs(range(seeds.REPORTING, seeds.REPORTING + 100), **ranges)
    np.testing.assert_allclose(knowing, least, rtol=1e-5)
    assert 1.05 * least.mean() < blind.mean() < cost.mean() < 1.1 * blind.mean()


def test_adaptive_is_lqg_without_doubt_and_finite_beyond_its_ranges():
    np.testing.assert_allclose(evaluate("adaptive", episodes=10).cost, evaluate("lqg", episodes=10).cost, rtol=0.01)
    policy = make_policy("adaptive", make(system_delay=(0.1, 0.3), gain=(0.8, 1.2), observation="measured"))
    for truth in ({"system_delay": 0.36, "gain": 1.4}, {"system_delay": 2, "gain": 9}):
        scores = evaluate(policy, episodes=4, observation="measured", max_error=None, **truth)
        assert np.isfinite(scores.cost).all() and (truth["gain"] > 2 or not scores.diverged.any())


@pytest.mark.parametrize(
    "settings",
    [
        {"scenario": "saturated"},
        {"max_command": 0.9, "system_delay": 0.55},
        {"command_range": (-0.8, 2), "system_delay": 0},
    ],
)
def test_mpc_is_near_the_optimum_under_tight_limits(settings):
    cost, least = against_the_yardstick("mpc", 30, **settings)
    assert (cost >= least * (1 - 1e-6)).all() and cost.mean() <= 1.08 * least.mean()


def test_markov_gains_on_lqg_over_a_lossy_link():
    (markov, least), (lqg, _) = (against_the_yardstick(name, 30, scenario="wireless") for name in ("markov", "lqg"))
    assert np.mean(least / markov) > 0.1 + np.mean(least / lqg)


@pytest.mark.parametrize("env_id", BUILT_IN[1:])
@pytest.mark.parametrize("link", [{}, {"jitter": 0.06, "loss": 0.1, "gain": (0.9, 1.1), "disturbance": {"std": 0.2}}])
def test_no_controller_beats_the_best_known_and_a_replay_proves_it(env_id, link):
    settings, episodes = (
        PlantTask(env_id, link | {"duration": 3 if link else 10}).settings(),
        range(seeds.REPORTING, seeds.REPORTING + 3),
    )
    least, actions = best_known(settings, episodes)
    env = gym.make(env_id, **settings.given())
    env.reset(seed=episodes[1])
    assert settings.period * sum(env.step(action)[4]["cost"] for action in actions[:, 1]) == pytest.approx(
        least[1], rel=1e-12
    )
    names = [name for name, kind in CONTROLLERS.items() if not kind.unmet_need(settings.nominal_model.tracking)]
    costs = {name: evaluate(name, settings, episodes=3).cost for name in names}
    assert all((cost > least).all() for cost in costs.values()) and (link or costs["mpc"].sum() < 1.02 * least.sum())


@pytest.mark.parametrize("name", ["three lags", "integrating", "unstable"])
def test_pid_has_the_margins_that_python_control_finds(name):
    plant, settings = TEXTBOOK[name]
    period, periods = settings["sample_period"], round(settings["system_delay"] / settings["sample_period"])
    settings = settings | {"plant": plant, "system_delay": periods * period}
    gains, z = make_policy("pid", gym.make(OWN, **settings)).gains, control.tf([1, 0], 1, period)
    law = gains["kp"] + gains["ki"] * period * z / (z - 1) + gains["kd"] * (z - 1) / period / (2 * z - 1)
    loop = control.ss(law) * control.c2d(control.ss(control.tf(*plant.values())), period) * control.ss(z**-periods)
    assert spectral_radius("pid", OWN, **settings) == pytest.approx(
        np.abs(control.feedback(loop).poles()).max(), abs=1e-6
    )
    _, phase_margin, _, crossover = control.margin(control.frd(loop, np.geomspace(1e-3, 3, 3000) / period, smooth=True))
    assert delay_tolerance("pid", OWN, **settings)[1] - periods * period == pytest.approx(
        np.radians(phase_margin) / crossover, rel=0.01
    )


@pytest.mark.parametrize("name", ["dead time", "integrating"])
def test_smith_takes_the_delay_out_of_the_loop_and_rejects_a_load(name):
    plant, settings = TEXTBOOK[name]
    gains, period = make_policy("smith", gym.make(OWN, plant=plant, **settings)).gains, settings["sample_period"]
    z = control.tf([1, 0], 1, period)
    law = gains["kp"] + gains["ki"] * period * z / (z - 1) + gains["kd"] * (z - 1) / period / (2 * z - 1)
    undelayed = control.feedback(control.ss(law) * control.c2d(control.ss(control.tf(*plant.values())), period))
    quick_filter = {key: gains[key] for key in ("kp", "ki", "kd")} | {"filter_time": 0.3 * period}
    assert spectral_radius("smith", OWN, options=quick_filter, plant=plant, **settings) == pytest.approx(
        np.abs(undelayed.poles()).max(), abs=1e-5
    )
    env = gym.make(OWN, plant=plant, disturbance=0.3, **settings | {"duration": 1500})
    assert abs(closed_loop(env, make_policy("smith", env))[-1]["error"][0]) < 1e-4


def test_the_pid_does_not_wind_up():
    settings = timing(
        1,
        5,
        1200,
        plant=TEXTBOOK["dead time"][0],
        reference={"kind": "step", "amplitude": 190, "start": 0},
        command_range=(0, 100),
    )
    scores = evaluate("pid", OWN, episodes=1, options={"kp": 4, "ki": 0.1, "kd": 0}, **settings)
    assert scores.overshoot[0] < 0.02 and scores.settling_time[0] < 500


def test_tuning_returns_a_stable_loop_and_a_stable_scheme():
    options = tune("predictive", episodes=4, scenario="long-delay", duration=6)
    with pytest.warns() as caught:
        evaluate("predictive", episodes=1, options=options, scenario="long-delay")
        evaluate("predictive", episodes=1, options={"order": 1, "steps": 1}, scenario="long-delay")
    assert len(caught) == 1 and spectral_radius("predictive", options=options, scenario="long-delay") < 1
    short = {"system_delay": 0.9, "duration": 2}
    assert spectral_radius("pd", options=tune("pd", episodes=4, **short), **short) < 1


def test_the_differenced_law_needs_no_estimate_and_tends_to_the_models():
    fine = {"episodes": 2, "system_delay": 0, "computation_delay": 0, "sample_period": 0.002, "duration": 4}
    np.testing.assert_allclose(
        evaluate("derivative", options={"error_rate": "differenced"}, **fine).cost,
        evaluate("derivative", **fine).cost,
        rtol=0.01,
    )
    policy, seen = make_policy("derivative", make(), error_rate="differenced"), np.zeros((2, 14), np.float32)
    seen[:, :2] = [0.2, 0.1], [0.3, -0.1]
    wanted = -(seen[:, 0] + 2 * seen[:, 1])
    assert 5 * policy.predict(seen[1], policy.predict(seen[0])[1])[0] == pytest.approx(
        wanted[1] + (wanted[1] - wanted[0]) / 0.1 / 5, rel=1e-5
    )


def test_a_full_gamma_sets_the_actuators_error_dynamics():
    gamma, still = (
        np.array([[9.0, 4.0], [-1.0, 6.0]]),
        Plant(lambda x, u, t: -x, 2, 2, tracked=[0, 1], controller=lambda e, r, t: [1.0, 0.0]),
    )
    env = gym.make(
        OWN,
        plant=still,
        system_delay=0,
        computation_delay=0,
        sample_period=5e-4,
        duration=0.2,
        actuator_rate={"per_input": [5, 8]},
    )
    missing = [1, 0] - closed_loop(env, make_policy("observer", env, gamma=gamma))[-1]["state"][2:]
    np.testing.assert_allclose(
        missing,
        control.initial_response(control.ss(-gamma, [0, 0], np.eye(2), 0), [0, 0.2], [1, 0]).outputs[:, -1],
        atol=1e-3,
    )
    with pytest.raises(InputError, match="positive definite"):
        make_policy("observer", env, gamma=[[1, 5], [5, 1]])


def test_observers_that_the_user_supplies():
    def cost(**options):
        return evaluate(
            "predictive",
            episodes=2,
            options={"gamma": 12, **options},
            state=[0, 0, 2],
            system_delay=0.2,
            computation_delay=0,
        ).cost

    np.testing.assert_allclose(
        cost(observer=lambda eta, u, before, x, t: u + (eta - u) * np.exp(-0.5)), cost(), rtol=1e-6
    )
    np.testing.assert_allclose(
        cost(observer_rate=lambda error, t: 15 + 0 * error[0]), cost(observer="luenberger"), rtol=1e-6
    )
    switched = cost(observer_rate=lambda error, t: np.where(np.abs(error[1]) < 1e9, 40, 15))
    np.testing.assert_allclose(switched, cost(observer="luenberger", observer_rate=40), rtol=1e-6)
    assert (cost(observer_rate=lambda error, t: 15 + 500 * error[1] ** 2) != cost(observer="luenberger")).all()


def test_the_theorem_takes_the_observers_own_rate(cli):
    limit = cli("analyze --policies exact_predictive --option exact_predictive.observer=luenberger --json")[1][
        "period_limit"
    ]
    assert (
        round(limit["theorem"], 5)
        == 0.00041
        == round(theory.sampled_certificate(theory.loop_constants(options={"observer_rate": 15})).longest_period, 5)
    )


def test_a_controller_pays_for_its_operations():
    hardware = {"operation_time": 1e-6, "control_time": 0.002}
    scores = evaluate("adaptive", episodes=1, scenario="uncertain", computation_delay=hardware)
    operations = make_policy("adaptive", scores.settings).operations
    assert (
        scores.computation_delay == pytest.approx(0.002 + 1e-6 * operations)
        and operations > 100 * make_policy("lqr", Settings()).operations
    )
    with pytest.raises(InputError, match="at most 98,000 would"):
        evaluate("mpc", computation_delay=hardware)
    assert (
        evaluate("mpc", episodes=1, computation_delay=hardware, sample_period="asap", system_delay=0).settings.period
        > 0.1
    )


def test_a_free_command_costs_the_same_in_any_units():
    def cost(size):
        task = {"plant": {"num": [size], "den": [3, 1]}, "reference": {"kind": "step", "initial": 0, "final": size}}
        played = evaluate("lqr", "DelayedPlant-v2", **task, command_weight=0, max_command=3, episodes=1)
        return played.cost[0] / size**2

    assert cost(1e-6) == pytest.approx(cost(1.0), rel=1e-4)
