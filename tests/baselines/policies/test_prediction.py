import math

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.classic_control import PendulumEnv
from gymnasium.wrappers import FrameStackObservation, RescaleAction, TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import baselines
from baselines import PredictivePolicy, compare, evaluate
from delay_gym import InputError
from delay_gym.wrappers import DelayAction, DelayMujoco

CHEETAH, CART = "HalfCheetah-v5", "InvertedPendulum-v5"
OURS = "delay_gym:DelayedDoubleIntegrator-v0"
PARTS = {"per_part": {"0:8": "3 steps", "8:14": "1.4 steps"}}


def balance(observation):
    return np.array([observation @ [0.3, 6, 0.5, 0.8]]).clip(-3, 3)


def follow(observation):
    return np.array([-0.5 * observation[0] - 0.4 * observation[1] + 0.1 * observation[4]])


def played(env, steps=10, seed=3):
    """Returns the observations under random actions, which go on after a fall."""
    env.action_space.seed(seed)
    seen = [env.reset(seed=seed)[0]]
    return np.array(seen + [env.step(env.action_space.sample())[0] for _ in range(steps)])


def predicting(env, **how):
    return PredictivePolicy(None, **how).wrap(env)


def error_of(make, lead, steps=10, late=0.0, **how):
    """Holds the predictions against what a second environment shows, whose readings are timed to fall on arrivals."""
    predicted = played(predicting(make(measurement_delay=late), **how), steps)
    whole = math.ceil(lead)
    true = played(make(measurement_delay=f"{round(whole - lead, 9)} steps"), steps + whole)[whole:]
    return np.abs((predicted - true) / (1 + np.abs(true))).max()


def in_mujoco(task, delay, inner=lambda env: env, **link):
    return lambda **late: DelayMujoco(inner(gym.make(task)), f"{delay} steps", **link, **late)


@pytest.mark.parametrize(
    ("delay", "late", "link"),
    [
        (5, 0, {}),
        (1.4, 0, {}),
        (0.33, 0, {}),
        (1.33, "2 steps", {}),
        (0, "1.6 steps", {}),
        (2.5, "0.4 steps", {"actuator_rate": {"per_input": [10, 20, 30, 40, 50, 60]}, "neutral_action": 1.5}),
        (1.4, PARTS, {}),
        (0, PARTS, {"actuator_rate": 20}),
        (2, "1 step", {"neutral_action": lambda observation: observation[:6]}),
    ],
)
def test_mujocos_later_observation_is_predicted_to_rounding(delay, late, link):
    assert error_of(in_mujoco(CHEETAH, delay, **link), delay, late=late) < 1e-7


@pytest.mark.parametrize(
    "task", ["Ant-v5", "Hopper-v5", "Humanoid-v5", "HumanoidStandup-v5", "InvertedDoublePendulum-v5", CART]
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_state_of_mujocos_tasks_is_built_in(task):
    assert error_of(in_mujoco(task, 2), 2, steps=6) < 1e-6


@pytest.mark.parametrize("task", ["Reacher-v5", "Swimmer-v5", "Walker2d-v5", "InvertedDoublePendulum-v5"])
def test_angles_and_clipped_velocities_are_kept_track_of(task):
    make = in_mujoco(task, 2)
    assert task in ("Reacher-v5", "Swimmer-v5") or (np.abs(played(make(), 40)) == 10).any()
    assert error_of(make, 2, steps=40) < 1e-6


@pytest.mark.parametrize("task", ["CartPole-v1", "Acrobot-v1", "MountainCar-v0", "MountainCarContinuous-v0"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_state_of_classic_control_is_built_in(task):
    assert error_of(lambda **late: DelayAction(gym.make(task), 2, **late), 2, steps=5, late=1) < 1e-5


@pytest.mark.parametrize("task", ["Pendulum-v1", CHEETAH])
def test_where_a_step_cannot_be_cut_the_start_of_the_arrivals_step_is_predicted(task):
    def make(**late):
        return DelayAction(gym.make(task), 2.6, lag=1.5, **late)

    assert error_of(make, 2, late={"per_part": {"0:2": 1.5}}) < 1e-5


@pytest.mark.parametrize("starts", ["arrival", "observation"])
@pytest.mark.parametrize("wrapper", [DelayMujoco, DelayAction])
def test_chunks_are_predicted_through(wrapper, starts):
    chunk = {"length": 5, "every": 2, "starts": starts, "blend": 0.25}
    delay = "2 steps" if wrapper is DelayAction else "1.4 steps"
    env = predicting(wrapper(gym.make(CHEETAH), delay, chunk=chunk, measurement_delay="3 steps"))
    sent = []
    step = env.env.step
    env.env.step = lambda action: sent.append(action) or step(action)
    predicted = played(env)
    true = wrapper(gym.make(CHEETAH), delay, chunk=chunk, measurement_delay=f"{0.6 * (wrapper is DelayMujoco)} steps")
    true.reset(seed=3)
    assert predicted[:-1] == pytest.approx(np.array([true.step(each)[0] for each in sent]), abs=1e-5)


@pytest.mark.parametrize("starts", ["arrival", "observation"])
def test_a_plans_first_entry_acts_at_its_arrival(starts):
    env = predicting(DelayAction(gym.make("Pendulum-v1"), 2, chunk={"length": 5, "every": 3, "starts": starts}))
    env.reset(seed=0)
    assert env.step([[0.5], [1.0], [1.5], [2.0], [2.0]])[4]["applied_action"] == [0.5]


def test_entries_that_the_delay_pushes_out_of_a_chunk_are_named():
    with pytest.warns(UserWarning, match="the last 2 of the entries"):
        predicting(DelayAction(gym.make("Pendulum-v1"), 2, chunk={"length": 4, "every": 4}))


def test_a_changed_model_and_wrappers_inside_the_delay_are_copied():
    def changed(env):
        env.unwrapped.model.body_mass[:] *= 1.5
        return RescaleAction(env, np.float32(0), np.float32(4))

    make = in_mujoco(CHEETAH, 1.4, changed)
    assert error_of(make, 1.4) < 1e-7
    assert error_of(make, 1.4, model=RescaleAction(gym.make(CHEETAH), np.float32(0), np.float32(4))) > 0.1
    with pytest.raises(InputError, match="model has actions of"):
        predicting(make(), model=CHEETAH)


def test_a_wrapper_that_changes_observations_needs_state_of():
    make = in_mujoco(CART, 1, lambda env: TransformObservation(env, lambda seen: 2 * seen[::-1], None))
    with pytest.raises(InputError, match=r"seen not to hold its state.*\(qpos, qvel\). If TransformObservation"):
        predicting(make())
    assert error_of(make, 1, state_of=lambda seen: np.split(seen[::-1] / 2, 2)) < 1e-7
    with pytest.warns(UserWarning, match="state_of is wrong"):
        predicting(make(), state_of=lambda seen: seen)


def test_shown_ages_replace_the_mean_of_a_random_delay():
    late = {"low": 0, "high": 3, "per": "step"}
    predicted = played(
        predicting(DelayAction(gym.make("Pendulum-v1"), 1, 0, True, measurement_delay=late, observe_ages=True))
    )
    assert predicted == pytest.approx(played(DelayAction(gym.make("Pendulum-v1"), 1), 11)[1:], abs=1e-5)


def test_it_knows_only_observations_actions_and_the_stated_delays():
    class Drawn(gym.Wrapper):
        def reset(self, **given):
            first = self.env.reset(**given)
            self.unwrapped.model.body_mass[1:] = self.np_random.uniform(1, 2, 7)
            return first

    def make():
        delay = {"low": 0.0, "high": 0.15, "per": "episode"}
        return DelayMujoco(Drawn(gym.make(CHEETAH)), delay, loss=0.2, actuator_rate=(10, 30), neutral_action="hold")

    shown = played(make())
    # This one has just played the same episode, and from now on only replays its observations.
    played(replaying := make())
    with pytest.warns(UserWarning, match="draws something"):
        live, blind = predicting(make()), predicting(replaying)
    tape = iter(shown)
    replaying.reset = lambda **given: (next(tape), {})
    replaying.step = lambda action: (next(tape), 0.0, False, False, {})
    for emptied in (replaying.unwrapped, replaying.env):
        vars(emptied).clear()
    replaying.action_space = live.action_space
    assert np.array_equal(played(live), played(blind))


def test_predicting_leaves_the_environment_and_the_model_alone():
    model = gym.make(CHEETAH)
    env = predicting(DelayMujoco(gym.make(CHEETAH), "2 steps"), model=model, step_size="20ms")
    predicted = played(env)
    assert np.array_equal(env.unwrapped._get_obs(), played(DelayMujoco(gym.make(CHEETAH), "2 steps"))[-1])
    assert model.unwrapped.model.opt.timestep == 0.01
    # Three steps fill the period.
    coarse = gym.make(CHEETAH, frame_skip=3).unwrapped
    coarse.model.opt.timestep = 0.05 / 3
    coarse.reset(seed=3)
    assert predicted[0] == pytest.approx([coarse.step(np.zeros(6))[0] for _ in range(2)][-1], abs=1e-9)


def test_one_policy_serves_a_sweep_and_pays_for_its_steps():
    policies = {
        "plain": balance,
        "free": PredictivePolicy(balance),
        "paying": PredictivePolicy(balance, time_per_step=0.002),
    }
    result = compare(policies, CART, episodes=2, duration=2, vary={"system_delay": [0, 0.2]})
    rows = {(row["policy"], row["system_delay"]): row for row in result.summary}
    assert rows["plain", 0.2]["return"] < 35
    assert [row["return"] for key, row in rows.items() if key != ("plain", 0.2)] == [50] * 5
    # 0.232 s are 11.6 steps of 20 ms, and the five arrivals on the way each cut one more: 17, which take 0.234 s.
    assert {key: row["prediction_delay"] for key, row in rows.items() if row["prediction_delay"]} == {
        ("paying", 0.2): pytest.approx(0.034)
    }
    assert "Δc, ms" in str(result)


@pytest.mark.parametrize(("step_size", "delay"), [(None, 0.1), (0.025, 0.12), (0.05, 0.02)])
def test_the_charge_is_for_the_steps_that_are_taken_and_is_a_true_delay(step_size, delay, monkeypatch):
    def run(observation):
        return np.sin(observation[:6] * 50)

    short = {"episodes": 1, "duration": "8 steps", "system_delay": delay}
    paid = evaluate(
        PredictivePolicy(run, step_size=step_size, time_per_step="1ms"), CHEETAH, computation_delay=0.002, **short
    )
    total = 0.002 + paid.prediction_delay
    assert (
        paid.returns
        == evaluate(PredictivePolicy(run, step_size=step_size), CHEETAH, computation_delay=total, **short).returns
    )
    env = predicting(DelayMujoco(gym.make(CHEETAH), delay + total), step_size=step_size)
    counts = []
    step = mujoco.mj_step
    monkeypatch.setattr(
        mujoco, "mj_step", lambda model, data, nstep=1: counts.append(nstep) or step(model, data, nstep)
    )
    monkeypatch.setattr(mujoco, "mj_step2", lambda model, data: counts.append(1))
    env.reset(seed=0)
    assert sum(counts) == round(paid.prediction_delay / 0.001)


def test_a_model_keeps_its_wrappers_and_they_see_predictions():
    stacked = VecFrameStack(VecNormalize(DummyVecEnv([lambda: gym.make("Pendulum-v1")])), 2)
    model = PPO("MlpPolicy", stacked, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(16)
    got = evaluate(PredictivePolicy(model), "Pendulum-v1", episodes=1, duration=1, measurement_delay="3 steps")
    assert got.wrappers == ("VecFrameStack", "VecNormalize", "Predictor")
    assert got.returns == pytest.approx(evaluate(model, "Pendulum-v1", episodes=1, duration=1).returns, rel=1e-5)


def test_a_pair_and_a_function_with_memory_play_as_without_delay():
    def remembering(frames, state=None):
        return np.array([frames[0, 2] - frames[1, 1] + (state or 0)]), float(frames[1, 0])

    env = FrameStackObservation(gym.make("Pendulum-v1"), 2)
    short = {"env": "Pendulum-v1", "episodes": 2, "duration": 1}
    undelayed = evaluate((remembering, env), **short).returns
    for policy in (PredictivePolicy((remembering, env)), (PredictivePolicy(remembering), env)):
        assert evaluate(policy, measurement_delay=0.1, **short).returns == pytest.approx(undelayed, rel=1e-5)


def test_the_command_line_predicts_for_a_zip_or_an_object(cli, tmp_path):
    PPO("MlpPolicy", CART, seed=0).save("model.zip")
    (tmp_path / "pole.py").write_text(
        "import gymnasium\nheavy = gymnasium.make('InvertedPendulum-v5')\nheavy.unwrapped.model.body_mass[:] *= 1.1\n"
        "def act(seen): return [seen @ [0.3, 6, 0.5, 0.8]]"
    )
    line = f"evaluate --env {CART} --episodes 2 --duration 1 --system-delay 0.12 --json"
    options = "--option predict=true --option step_size=40ms --option time_per_step=1ms --option model=pole:heavy"
    for policy in ("model.zip", "pole:act"):
        code, out, _ = cli(f"{line} {policy} {options}")
        assert (code, out["summary"][0]["prediction_delay"]) == (0, 0.007)
    assert out["summary"][0]["return"] == 25
    assert "needs pole:act.predict=true" in cli(f"{line} pole:act --option step_size=0.04")[2]


def test_a_stored_result_is_not_reused_for_another_model(tmp_path):
    def returns(mass):
        model = gym.make(CHEETAH)
        model.unwrapped.model.body_mass[:] *= mass
        policy = {"mine": PredictivePolicy(first_six, model)}
        return compare(policy, CHEETAH, episodes=2, duration=0.5, system_delay=0.1, out=tmp_path).summary[0]["return"]

    assert returns(1) != returns(2)


def first_six(observation):
    return np.sin(50 * observation[:6])


class Unknown(PendulumEnv):
    def _get_obs(self):
        return super()._get_obs()[::-1].copy()


@pytest.mark.parametrize(
    ("env", "how", "message"),
    [
        ("Pusher-v5", {}, r"not known to hold its state. Give state_of.*\(qpos, qvel\)"),
        (Unknown(), {}, "seen not to hold its state"),
        ("FrozenLake-v1", {"state_of": int}, "cannot be set to a state"),
        ("Pendulum-v1", {"step_size": 0.1}, "unless the model is a MuJoCo"),
        ("Pendulum-v1", {"model": CART}, "model has observations of"),
        (CART, {"model": gym.make(CART, frame_skip=4)}, "steps of 0.08 s"),
        (CART, {"model": OURS}, "not ours"),
        (CART, {"state_of": lambda seen: seen[:3]}, "of 2 and 2 numbers"),
        (CART, {"time_per_step": 0.02}, "give a larger step_size"),
        (CART, {"step_size": 1e-9}, "step_size"),
        (OURS, {"step_size": 0.01}, "nominal model"),
    ],
)
def test_what_cannot_be_predicted_is_refused(env, how, message):
    with pytest.raises(InputError, match=message):
        evaluate(PredictivePolicy(balance, **how), env, episodes=1, system_delay="2 steps", duration="5 steps")


def test_wrong_uses_say_what_to_do():
    policy = PredictivePolicy(balance)
    for use, message in [
        (lambda: policy.predict(np.zeros(4)), "wrap"),
        (lambda: policy.wrap(gym.make(CART)), "states no delay"),
        (lambda: policy.wrap(policy.wrap(DelayMujoco(gym.make(CART), 0.1))), "Predictor lies there"),
        (lambda: policy.wrap(gym.make(OURS)), '"predicted"'),
        (lambda: PredictivePolicy(policy), "twice"),
        (lambda: PredictivePolicy("lqr"), "make_policy"),
        (lambda: PredictivePolicy("model.zip"), "load_agent"),
        (lambda: baselines.export(policy, OURS), "cannot be exported"),
    ]:
        with pytest.raises(InputError, match=message):
            use()


@pytest.mark.parametrize("sensor", ["states", "outputs"])
def test_in_our_environments_it_shows_what_an_undelayed_one_would_at_the_arrival(sensor):
    settings = {"computation_delay": 0.0, "sample_period": 0.1, "sensor": sensor, "duration": 20, "max_error": None}
    undelayed = gym.make(OURS, system_delay=0.0, **settings)
    env = PredictivePolicy((follow, undelayed)).wrap(
        gym.make(OURS, system_delay=0.3, observation="predicted", **settings)
    )
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(150)]
    predicted = [env.reset(seed=1)[0]] + [env.step(action)[0] for action in actions]
    undelayed.reset(seed=1)
    true = [undelayed.step(action)[0] for action in [np.zeros(1)] * 3 + actions][2:]
    # A filter must first find the state that the outputs do not show.
    first, near = (0, 1e-4) if sensor == "states" else (100, 1e-2)
    assert np.array(predicted[first:]) == pytest.approx(np.array(true[first:]), abs=near, rel=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
def test_in_our_environments_it_cures_a_function_a_controller_and_a_model():
    undelayed = gym.make(OURS, system_delay=0.0)
    late = {"episodes": 2, "system_delay": 0.6}
    for policy in (follow, baselines.make_policy("lqr", undelayed)):
        assert (
            evaluate(PredictivePolicy(policy), **late).rmse.mean()
            < 1.3 * evaluate(policy, undelayed, episodes=2).rmse.mean() + 0.01
        )
    model = PPO("MlpPolicy", undelayed, seed=0)
    with pytest.warns(UserWarning, match=r"trained on: duration: 20.0 -> 1.0$"):
        assert evaluate(PredictivePolicy(model), duration=1, **late).settings.observation == "predicted"
    with pytest.warns(UserWarning, match="made for a delay of 0.625 s"):
        evaluate(PredictivePolicy((follow, gym.make(OURS, system_delay=0.6))), **late)


@pytest.mark.parametrize("starts", ["arrival", "observation"])
def test_in_our_environments_it_cures_late_measurements_and_chunks(starts):
    late = {"system_delay": 0.43, "measurement_delay": 0.25, "chunk": {"length": 8, "every": 2, "starts": starts}}
    cured, plain = (evaluate(each, episodes=2, **late).cost.mean() for each in (PredictivePolicy(follow), follow))
    assert cured < plain / 10
