"""Controllers, margins and yardsticks with few sensors, a delay per channel, and a model that is wrong."""

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import BUILT_IN, COLUMN, COLUMN_DEAD_TIMES, COLUMN_GAINS, COLUMN_LAGS, ENV, V2, column_settings
from scipy.optimize import lsq_linear

import baselines
from baselines.controllers.waiting import WaitingWarning
from baselines.tasks.rollout import FixedActions, play
from baselines.yardsticks.best_known import best_known_costs
from delay_gym import InputError, LinearPlant, Plant, Settings
from delay_gym.estimation.kalman import KalmanFilter
from delay_gym.estimation.noise import Noise

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LINEAR_LAWS = ["baseline", "pd", "observer", "predictive", "truncated", "lqr", "lqg", "markov", "pid", "smith"]


def cost(name, env=V2, episodes=3, **settings):
    return baselines.evaluate(name, env, episodes=episodes, **settings).cost.mean()


def test_a_position_sensor_costs_less_than_a_period_of_delay():
    later = cost("lqr", ENV, 100, system_delay=0.3)
    assert all(cost(name, ENV, 100, sensor="outputs") < 1.1 * later for name in ("lqg", "mpc"))


@pytest.mark.parametrize("name", [*LINEAR_LAWS, "mpc", "adaptive"])
def test_every_realisation_costs_the_same_with_noise_too(name):
    fraction = control.tf([0.5, 2], [1, 1.4, 1])
    mixed = control.similarity_transform(control.ss(fraction), np.array([[300, 2], [0.001, -0.004]]))
    settings = {"measurement_noise": 0.02, "measurement_delay": 0.13, "disturbance": (-0.2, 0.2), "duration": 8}
    assert cost(name, plant=mixed, **settings) == pytest.approx(cost(name, plant=fraction, **settings), rel=1e-4)


def test_the_steady_gain_is_python_controls():
    filtered = KalmanFilter(Settings(sensor="outputs", measurement_noise=0.01).nominal_model, Noise(0.2, 0.4, 0.05))
    # [position, speed, actuator, force], driven by the command and by a further force.
    A = np.array([[0, 1, 0, 0], [0, 0, 1, 1], [0, 0, -5, 0], [0, 0, 0, 0]])
    sampled = control.c2d(control.ss(A, [[0, 0], [0, 1], [5, 0], [0, 0]], np.eye(1, 4), 0), 0.1)
    noise_root = np.column_stack([sampled.B * [0.4, 0.2], [0, 0, 0, 0.05 * 0.1**0.5]])
    predicting = control.dlqe(sampled.A, noise_root, sampled.C, np.eye(3), 0.01**2)[0]
    np.testing.assert_allclose(sampled.A @ filtered.gains[-1, 0], predicting, rtol=1e-7)


@pytest.mark.parametrize(
    ("env", "settings"),
    [
        (V2, column_settings(measurement_delay={"per_output": [1.3, 0.25]}, system_delay={"per_input": [0.1, 0.77]})),
        (
            BUILT_IN[2],
            {"measurement_delay": {"per_output": [0.12, 0.07, 0.02]}, "system_delay": {"per_input": [0, 0.08]}},
        ),
    ],
    ids=["linear", "extended"],
)
def test_the_estimate_finds_the_true_state_behind_every_delay(env, settings):
    """The predicted observation is the estimate, moved on to the first arrival: here one period."""
    period = Settings(**{"plant": "quadrotor"} | settings | {"sensor": "outputs"}).period
    first = 1.1 if env == V2 else 0
    settings |= {"computation_delay": 3 * period - first if env == V2 else period, "duration": 150 * period}
    made = gym.make(env, **settings | {"sensor": "outputs", "observation": "predicted", "disturbance": 0.05})
    policy = baselines.make_policy("lqg", made)
    seen, state, predicted, true = made.reset(seed=0)[0], None, [], []
    for _ in range(150):
        predicted.append(seen[made.unwrapped.observation_layout["predicted_error"]])
        action, state = policy.predict(seen, state)
        seen, *_, info = made.step(action)
        true.append(info["error"])
    ahead = 2 if env == V2 else 0
    np.testing.assert_allclose(predicted[120:140], true[120 + ahead : 140 + ahead], atol=2e-3)


def test_the_filter_is_paid_for():
    plain, filtered = (baselines.make_policy("baseline", gym.make(ENV, sensor=each)) for each in ("states", "outputs"))
    assert filtered.operations > plain.operations + 4 * 4


def fine_pi_loops(kp, ki, steps, extra_delay=0.0):
    """The column on a grid of 0.01 min, where each entry's lag is exact and each dead time a whole number of ticks."""
    ticks = np.rint((np.array(COLUMN_DEAD_TIMES) + extra_delay) / 0.01).astype(int)
    kept = np.exp(-0.01 / np.array(COLUMN_LAGS))
    entries, integral, outputs = np.zeros((2, 2)), np.zeros(2), []
    sent = np.zeros((1000 + 40 * steps, 2))
    for k in range(steps):
        error = [1.0 * (k >= 5), 0.0] - entries.sum(axis=1)
        integral += 0.4 * error
        sent[1000 + 40 * k :] = kp * error + ki * integral
        for tick in range(1000 + 40 * k, 1040 + 40 * k):
            entries = kept * entries + (1 - kept) * np.array(COLUMN_GAINS) * sent[tick - ticks, [0, 1]]
        outputs.append(entries.sum(axis=1))
    return np.array(outputs)


# Luyben's BLT tuning.
BLT = {"kp": [0.375, -0.075], "ki": [0.375 / 8.29, -0.075 / 23.6]}


def test_two_pi_loops_on_the_column_match_a_fine_simulation():
    outputs = fine_pi_loops(*map(np.array, BLT.values()), 150)
    reference = np.outer(np.arange(1, 151) >= 5, [1, 0])
    found = baselines.evaluate("pid", V2, episodes=1, options=BLT, **column_settings())
    assert found.iae[0] == pytest.approx(0.4 * np.abs(outputs - reference).sum(), rel=1e-5)


def test_their_delay_margin_is_where_the_fine_simulation_starts_to_grow():
    margin = baselines.delay_margin("pid", V2, options=BLT, **column_settings())
    growth = []
    for extra in round(margin - 0.05, 2), round(margin + 0.05, 2):
        swing = np.abs(fine_pi_loops(*map(np.array, BLT.values()), 900, extra)[:, 1])
        growth.append(swing[-150:].max() / swing[-300:-150].max())
    assert growth[0] < 1 < growth[1]


def test_the_optimum_of_the_column_is_that_of_least_squares():
    settings = column_settings(system_delay={"per_input": [0.3, 0.05]}, duration=16, max_command=0.2, max_error=None)
    env = gym.make(V2, **settings)
    made = env.unwrapped.settings
    pulses = np.vstack([np.zeros(80), np.eye(80)]).reshape(81, 40, 2).swapaxes(0, 1)
    episodes = play(FixedActions(pulses), made, [0] * 81)
    errors = np.vstack([made.plant.output @ each.now.error for each in episodes][1:])
    effects = np.vstack([errors[:, 1:] - errors[:, :1], 0.2 * made.command_weight**0.5 * np.eye(80)])
    best = lsq_linear(effects, -np.append(errors[:, 0], np.zeros(80)), (-1, 1), "bvls", max_iter=5000)
    env.reset(seed=0)
    assert baselines.optimal_cost(env) == pytest.approx(2 * best.cost * 0.4, rel=1e-6)


@pytest.mark.parametrize("name", ["lqr", "lqg", "mpc"])
def test_the_regulators_reach_the_optimum_with_each_channels_own_delay(name):
    """With the state known and a sine to follow, nothing is hidden from them."""
    settings = column_settings(
        plant=LinearPlant(COLUMN, start_error=0.05),
        system_delay={"per_input": [0.33, 0.05]},
        reference={"kind": "sine", "omega": 0.1, "amplitude": 0.3},
        sensor="states",
        max_command=50,
        duration=100,
    )
    env = gym.make(V2, **settings)
    found = baselines.evaluate(name, env, episodes=1, seed=0)
    env.reset(seed=0)
    assert 1 <= found.cost[0] / baselines.optimal_cost(env) < 1.02


def test_a_linear_plant_written_as_equations_has_the_same_yardstick_and_mpc():
    A, B = np.array([[-0.5, 1], [0, -1]]), np.array([[1, 0.3], [0.4, 1]])
    shared = {"system_delay": {"per_input": [0.04, 0.37]}, "duration": 4, "sensor": "states", "scored_by": "states"}
    exact = {"plant": LinearPlant(A, B), **shared}
    written = {"plant": Plant(lambda x, eta, t: A @ x + B @ eta, 2, 2, tracked=(0, 1)), **shared}
    env = gym.make(V2, **exact)
    env.reset(seed=0)
    assert best_known_costs(Settings(**written), [0])[0] == pytest.approx(baselines.optimal_cost(env), rel=1e-4)
    assert cost("mpc", **written) == pytest.approx(cost("mpc", **exact), rel=0.01)


def test_a_predictor_waits_for_the_slowest_input_and_says_so():
    settings = {"plant": LinearPlant(np.diag([0.0, -1]), np.eye(2)), "sensor": "states", "reference": "constant"}
    with pytest.warns(WaitingWarning, match="slowest channel, 0.525 s"):
        baselines.make_policy("predictive", gym.make(V2, system_delay={"per_input": [0.2, 0.5]}, **settings))
    waiting = cost("exact_predictive", system_delay={"per_input": [0.2, 0.5]}, **settings)
    assert waiting == pytest.approx(cost("exact_predictive", system_delay=0.5, **settings), rel=1e-4)
    with pytest.raises(InputError, match="one dead time"):
        baselines.make_policy("adaptive", gym.make(V2, **column_settings()))


@pytest.mark.parametrize("name", ["lqg", "smith", "predictive"])
def test_the_radius_is_the_true_plants_under_the_models_controller(name):
    """A loop's slowest mode is what is left of a long episode."""
    settings = {
        "plant": LinearPlant(control.tf(1, [1, 3, 3, 1]), dead_time=1.1, start_error=1e-3),
        "nominal": {"plant": LinearPlant(control.tf(0.4, [2, 1]), dead_time=1.2)},
        "sample_period": 0.5,
        "duration": 150,
        "reference": "constant",
        "max_error": None,
        "max_command": 1e12,
        "measurement_delay": 0.2,
    }
    env = gym.make(V2, **settings)
    policy = baselines.make_policy(name, env)
    radius = baselines.spectral_radius(name, env)
    sizes = [np.abs(each.now.state).max() for each in play(policy, env.unwrapped.settings, [0])]
    late = min(300, int(25 / abs(np.log(radius))))
    early = 2 * late // 3
    growth = (max(sizes[late - 25 : late]) / max(sizes[early - 25 : early])) ** (1 / (late - early))
    assert growth == pytest.approx(radius, rel=0.01)
    assert radius != pytest.approx(baselines.spectral_radius(name, env, nominal={}), rel=1e-5)


def test_a_wrong_model_rests_at_a_steady_start_and_the_yardstick_is_the_truths():
    shared = {"plant": control.tf(2, [3, 4, 1]), "reference": {"kind": "step", "initial": 2, "final": 3, "start": 50}}
    wrong = {"plant": control.tf(2.5, [4, 1])}
    for name in "lqr", "lqg", "mpc", "pid", "smith", "adaptive", "markov":
        assert cost(name, episodes=1, nominal=wrong, duration=1, **shared) < 1e-9, name
    envs = [gym.make(V2, nominal=each, duration=60, **shared) for each in ({}, wrong)]
    assert len({baselines.optimal_cost(env) for env in envs if env.reset(seed=0)}) == 1


def test_tuning_for_a_tolerance_scales_a_dead_time_too():
    tank = control.tf(2, [12, 1])
    shared = {"sample_period": 1, "system_delay": 0, "computation_delay": 0, "duration": 60, "reference": "step"}
    model = LinearPlant(tank, dead_time=4)
    options = baselines.tune("smith", V2, plant=model, episodes=2, delay_tolerance=0.3, **shared)
    for dead_time in 2.8, 5.2:
        truth = LinearPlant(tank, dead_time=dead_time)
        assert (
            baselines.spectral_radius("smith", V2, plant=truth, nominal={"plant": model}, options=options, **shared) < 1
        )


def test_the_yardstick_knows_the_drawn_parameters():
    drawn = Settings(plant="pendulum", parameters={"gravity_over_length": (5, 15)}, duration=1.5)
    episode = next(play(None, drawn, [3]))
    fixed = Settings(plant="pendulum", parameters={"gravity_over_length": episode.now.parameters[0, 0]}, duration=1.5)
    assert best_known_costs(drawn, [3]) == pytest.approx(best_known_costs(fixed, [3]), rel=1e-6)


def oven(x, eta, t, loss):
    return [x[1] - x[0] - loss * x[0], eta[0] - x[1] + x[0]]


def test_a_force_that_no_sensor_sees_does_not_count_as_instability():
    task = {"plant": {"num": [[[1], [2]]], "den": [[[1, 1], [3, 1]]]}, "reference": "step"}
    _, high = baselines.delay_tolerance("lqg", V2, **task)
    errors = [
        baselines.evaluate(
            "lqg", V2, episodes=1, **task, duration=200, system_delay=share * high, nominal={"system_delay": 0.2}
        ).rmse[0]
        for share in (0.9, 1.1)
    ]
    assert errors[0] < 1e-3 and errors[1] > 0.05


def test_a_draw_that_moves_the_rest_of_a_scored_state_is_warned_of():
    plant = Plant(oven, states=2, output=lambda x: x[:1], parameters={"loss": 1.0})
    task = {"plant": plant, "parameters": {"loss": (0.5, 1.5)}, "reference": {"kind": "constant", "value": 2}}
    assert "'loss' moves the rest of the states [1]" in " ".join(Settings(**task).cautions())
    assert not Settings(**task, error_weights=[1, 0]).cautions()


def test_a_sensor_that_reads_in_steps_is_warned_of_and_has_no_margins():
    smooth, stepped = (
        Plant(oven, states=2, output=output, parameters={"loss": 1.0})
        for output in (lambda x: [x[0]], lambda x: [np.rint(100 * x[0]) / 100])
    )
    assert "changes in steps" in " ".join(Settings(plant=stepped, sensor="outputs").cautions())
    assert not Settings(plant=stepped, sensor="outputs", nominal={"plant": smooth}).cautions()
    with pytest.raises(InputError, match="changes in steps"):
        baselines.spectral_radius("lqg", V2, plant=stepped, nominal={"plant": smooth})


def test_default_pid_gains_that_are_unstable_are_warned_of():
    plant = {"num": [[[1], [0.5]], [[0.4], [1]]], "den": [[[1, -0.3], [1, -0.3]], [[1, 1], [1, 2]]]}
    with pytest.warns(UserWarning, match="no default gains suit this plant"):
        baselines.evaluate("pid", V2, plant=plant, reference="step", episodes=1)


def test_a_search_ends_where_rounding_blurs_a_predictor():
    with pytest.warns(UserWarning, match="as far as was searched, up to 4"):
        assert baselines.delay_margin("predictive", V2, plant={"num": [1], "den": [1, 1]}) == np.inf
