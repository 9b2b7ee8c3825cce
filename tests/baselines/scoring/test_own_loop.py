"""Whatever a policy is, and whatever it plays behind, it scores what a plain Gymnasium loop gives it."""

import collections
import random
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from helpers import make
from plain_loops import EPISODES, SHORT, acting, costs_of, normalised, plain_loop, ranked, trained
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

import baselines
from baselines import evaluate, load_agent
from baselines.learning.networks import one_thread
from delay_gym import InputError
from delay_gym.wrappers import DelayAction

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FRAMES = collections.deque(maxlen=2)


@pytest.fixture(autouse=True)
def single_thread():
    with one_thread():
        yield


def law(now, before):
    """A PD that takes the velocity from two positions."""
    return -0.2 * now[..., :1] - 3 * (now - before)[..., :1]


def stacker():
    frames, lock = collections.deque(maxlen=2), threading.Lock()

    def policy(observation):
        with lock:
            frames.append(observation)
        return law(frames[-1], frames[0])

    return policy


def by_a_global(observation):
    FRAMES.append(observation)
    return law(FRAMES[-1], FRAMES[0])


def threaded(observation, hidden=None):
    return law(observation, observation if hidden is None else hidden), observation


class Hidden:
    def predict(self, obs, deterministic=False, hidden=None):
        return threaded(obs, hidden)


class Resettable:
    def reset(self):
        self.before = None

    def __call__(self, observation):
        action, self.before = threaded(observation, self.before)
        return action

    act = __call__


class Forgetful:
    before = None

    def predict(self, state):
        action, self.before = threaded(state, self.before)
        return action


class Flagged:
    def predict(self, observation, episode_start):
        before = observation if episode_start.all() else self.before
        self.before = observation
        return law(observation[:, :], before)


class Recurrent(torch.nn.Module):
    def forward(self, x, h=None):
        return threaded(x, h)


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(
    "policy",
    [stacker(), by_a_global, threaded, Hidden(), Resettable(), Resettable().act, Forgetful(), Flagged(), Recurrent()],
)
def test_a_memory_is_kept_within_an_episode_and_never_beyond(policy, one_by_one):
    for _ in range(2):
        np.testing.assert_allclose(costs_of(policy, one_by_one=one_by_one), plain_loop(stacker), rtol=1e-5)


@pytest.mark.parametrize(
    "policy",
    [
        lambda seen: -0.3 * seen[..., :1] / max(1, 5 * np.abs(seen[..., :2]).max()),
        lambda seen: -0.3 * (seen - seen.mean())[..., :1],
        lambda seen: np.full_like(seen[..., :1], -0.3 * seen.flat[0]),
        lambda seen: np.full_like(seen[..., :1], -0.3 * np.atleast_2d(seen)[-1, 0]),
    ],
)
def test_a_policy_that_would_mix_the_rows_of_a_batch_gets_none(policy):
    np.testing.assert_allclose(costs_of(policy), plain_loop(lambda: policy), rtol=1e-6)


@pytest.mark.parametrize(("one_by_one", "largest"), [(False, (EPISODES, 14)), (True, (14,))])
def test_a_batch_is_played_where_it_agrees_unless_it_is_switched_off(one_by_one, largest):
    shapes = set()

    def policy(seen):
        shapes.add(seen.shape)
        return -0.3 * seen[..., :1]

    costs_of(policy, one_by_one=one_by_one)
    assert shapes == {largest}


def test_a_tuple_may_be_the_action_itself():
    env = "DelayedQuadrotor-v0"
    expected = costs_of(lambda seen: np.array([-0.1 * seen[1], 0.05]), env)
    np.testing.assert_allclose(costs_of(lambda seen: (-0.1 * seen[1], 0.05), env), expected)


class CleanRL(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.actor_mean = torch.nn.Linear(14, 1)


@pytest.mark.parametrize(
    ("policy", "advice"),
    [
        (CleanRL(), "agent.actor_mean"),
        (lambda seen: (seen[..., :1], 0.0, 0.0, 0.0), r"tuple of 4.*policy\(observation\)\[0\]"),
        (lambda seen: (seen[..., :1], 0.0), "tuple of 2"),
        (lambda seen, temperature=1.0: (seen[..., :1], 0.0), "tuple of 2"),
        (lambda seen: {"action": 0.0}, "returned a dict"),
    ],
)
def test_what_is_not_clear_is_told_in_a_line(policy, advice):
    with pytest.raises(InputError, match=advice):
        costs_of(policy)


def test_the_advice_for_cleanrl_works():
    agent = CleanRL()

    def policy(observation):
        return agent.actor_mean(torch.as_tensor(observation).float())

    np.testing.assert_allclose(costs_of(policy), plain_loop(lambda: lambda x: policy(x).detach().numpy()), rtol=1e-5)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.normal(),
        lambda: random.gauss(0, 1),
        lambda: torch.randn(1).item(),
        np.random.default_rng().normal,
    ],
)
def test_a_stochastic_policy_repeats_and_is_said_to_be_one(draw):
    def noise(seen):
        return 0.5 * draw()

    before = np.random.get_state()[1].copy()
    same_task = {"state": [0, 0, 0], "reference": {"kind": "constant", "value": 0}, **SHORT}
    with pytest.warns(UserWarning, match="is stochastic"):
        first, later = (evaluate(noise, episodes=3, seed=seed, **same_task) for seed in (0, 1))
        assert ranked({"noise": noise})["noise"]["stochastic"]
    assert first.stochastic and first.cost[1:].tolist() == later.cost[:2].tolist() and len(set(first.cost)) == 3
    assert (np.random.get_state()[1] == before).all() and not evaluate(threaded, episodes=1, **SHORT).stochastic


def test_a_policy_that_cannot_repeat_is_warned_of():
    with pytest.warns(UserWarning, match="cannot be repeated"):
        costs_of(lambda seen: np.random.default_rng().normal())


def test_validation_episodes_are_no_reported_ones():
    scores = evaluate("pd", episodes=3, split="validation", **SHORT)
    with pytest.raises(InputError, match="seed"):
        evaluate("pd", seed=scores.seed.min())
    with pytest.raises(InputError, match="split='train'"):
        evaluate("pd", split="train")


def test_each_model_plays_behind_its_own_statistics_once(tmp_path):
    (first, env, expected), (second, other, others) = normalised(0), normalised(1)
    bare = trained(make(**SHORT))
    first.save(tmp_path / "a.zip"), env.save(tmp_path / "a.pkl")
    opened = load_agent(tmp_path / "a.zip", statistics=tmp_path / "a.pkl")
    rows = ranked({"seeds": [first, second], "bare": bare, "zip": opened, "network": first.policy}, other)
    assert rows["seeds"]["cost"] == pytest.approx(np.mean([expected, others]), rel=1e-5)
    assert rows["bare"]["cost"] == pytest.approx(plain_loop(acting(bare)).mean(), rel=1e-5)
    assert rows["zip"]["cost"] == rows["network"]["cost"] == pytest.approx(expected.mean(), rel=1e-5)
    for policy, *given in ((first, other), (opened, other), (first.policy,), ((PPO.load(tmp_path / "a.zip"), env),)):
        np.testing.assert_allclose(costs_of(policy, *given), expected, rtol=1e-5)
    np.testing.assert_allclose(costs_of(first, one_by_one=True), expected, rtol=1e-6)
    late = plain_loop(acting(first, env.normalize_obs), DelayAction(make(**SHORT), 2))
    np.testing.assert_allclose(costs_of(first, DelayAction(make(**SHORT), 2)), late, rtol=1e-6)


@pytest.mark.parametrize(("algorithm", "told"), [(PPO, InputError), (SAC, UserWarning)])
def test_statistics_that_were_left_behind_are_missed(algorithm, told, tmp_path):
    model, env, expected = normalised(0, algorithm)
    model.save(tmp_path / "a.zip")
    attached = algorithm.load(tmp_path / "a.zip", env=make(**SHORT))
    with pytest.raises(told, match="VecNormalize"):
        costs_of(attached)
    np.testing.assert_allclose(costs_of(attached, env), expected, rtol=1e-5)
    network = type(model.policy)(**model.policy._get_constructor_parameters())
    with pytest.warns(UserWarning, match="without its model"):
        costs_of(network)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_zip_that_learned_without_statistics_gets_no_others(algorithm, tmp_path):
    model = trained(make(**SHORT), algorithm=algorithm)
    model.save(tmp_path / "bare.zip")
    row = ranked({"bare": tmp_path / "bare.zip"}, normalised(1)[1])["bare"]
    assert row["cost"] == pytest.approx(plain_loop(acting(model)).mean(), rel=1e-5)


def test_a_pair_under_other_settings_than_its_own_is_warned_of():
    with pytest.warns(UserWarning, match="gain: 2.0 -> 1.0"):
        costs_of((threaded, Smoothed(make(gain=2, **SHORT))))


class PastActions(gym.Wrapper):
    """It fills one buffer again and again, as RL Zoo's HistoryWrapper does."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (17,), np.float32)
        self.buffer = np.zeros(17)

    def reset(self, seed=None, options=None):
        self.buffer[:] = 0
        self.buffer[:14], info = self.env.reset(seed=seed, options=options)
        return self.buffer, info

    def step(self, action):
        self.buffer[14:] = [*self.buffer[15:], *action]
        self.buffer[:14], *rest = self.env.step(action)
        return self.buffer, *rest


class Smoothed(gym.Wrapper):
    def reset(self, **arguments):
        self.sent = np.zeros(1)
        return self.env.reset(**arguments)

    def step(self, action):
        self.sent = self.sent + np.clip(action - self.sent, -0.2, 0.2)
        return self.env.step(self.sent)


class Repeated(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class LateError(gym.ObservationWrapper):
    before = 0.0

    def observation(self, observation):
        observation[:2], self.before = self.before, observation[:2].copy()
        return observation


class Peeking(gym.Wrapper):
    def step(self, action):
        observation, *rest, info = self.env.step(action)
        observation[-1] = info["state"][-1]
        return observation, *rest, info


def peeking_closure(env):
    return wrappers.TransformObservation(
        env, lambda seen: seen + np.float32(env.unwrapped.simulator.now.state[-1]), None
    )


@pytest.mark.parametrize(
    ("wrap", "starred"),
    [
        (PastActions, False),
        (TimeFeatureWrapper, False),
        (Smoothed, False),
        (lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(PastActions(env), 2)), False),
        (Peeking, True),
        (peeking_closure, True),
    ],
)
def test_a_wrapper_that_is_part_of_the_policy_is_ranked(wrap, starred):
    env = wrap(make(**SHORT))
    model = trained(env)
    act = acting(model)()
    expected = plain_loop(lambda: act, env).mean()
    rows = ranked({"attached": model, "pair": (act, env), "other": threaded}) | ranked({"env": act, "lqr": "lqr"}, env)
    for label in ("attached", "pair", "env"):
        assert (rows[label]["cost"], rows[label]["privileged"]) == (pytest.approx(expected, rel=1e-6), starred)
    assert rows["other"]["cost"] == pytest.approx(plain_loop(stacker).mean(), rel=1e-5)


def test_each_seed_brings_its_own_wrappers():
    stacked = trained(VecFrameStack(DummyVecEnv([lambda: make(**SHORT)] * 3), 2))
    alike = wrappers.FlattenObservation(wrappers.FrameStackObservation(make(**SHORT), 2, padding_type="zero"))
    timed = trained(env := TimeFeatureWrapper(make(**SHORT)))
    expected = [plain_loop(acting(stacked), alike), plain_loop(acting(timed), env)]
    assert ranked({"mine": [stacked, timed]}, env)["mine"]["cost"] == pytest.approx(np.mean(expected), rel=1e-6)


@pytest.mark.parametrize(
    ("wrap", "said"),
    [
        (lambda env: wrappers.DelayObservation(env, 1), "DelayObservation delays"),
        (lambda env: PastActions(wrappers.DelayObservation(env, 50)), "DelayObservation delays"),
        (LateError, "LateError delays"),
        (lambda env: wrappers.StickyAction(env, 0.25), "StickyAction draws"),
        (lambda env: DelayAction(env, 0.5), "DelayAction"),
        (lambda env: wrappers.TransformObservation(env, lambda seen: seen + np.random.rand(), None), "draws"),
        (Repeated, "Repeated takes other steps"),
    ],
)
def test_a_wrapper_that_changes_the_task_is_not_ranked(wrap, said):
    with warnings.catch_warnings(action="ignore"):
        env = wrap(make(**SHORT))
        for policy, *given in ((threaded, env), ((threaded, env),)):
            with pytest.raises(InputError, match=said):
                ranked({"mine": policy}, *given)


@pytest.mark.parametrize("hardware", [{}, {"computation_delay": {"operation_time": 1e-6}}, {"system_delay": 0.33}])
@pytest.mark.parametrize("one_by_one", [False, True])
def test_a_residual_of_zero_ties_with_its_controller(hardware, one_by_one):
    def zero(seen):
        return 0 * seen[..., :1]

    zero.operations = 0
    env = baselines.ResidualWrapper(make(**SHORT, system_delay=hardware.get("system_delay", 0.2)), "predictive")
    policies = {"behind": zero, "policy": env.policy(zero), "predictive": "predictive"}
    rows = ranked(policies, env, one_by_one=one_by_one, **hardware)
    for column in ("cost", "computation_delay", "operations"):
        assert [row[column] for row in rows.values()] == pytest.approx([rows["predictive"][column]] * 3, rel=1e-6)


def test_a_label_that_is_written_twice_has_two_seeds(tmp_path):
    models = [trained(make(**SHORT), seed) for seed in range(2)]
    for index, model in enumerate(models):
        model.save(tmp_path / f"{index}.zip")
    row = ranked([f"mine={tmp_path}/{index}.zip" for index in range(2)], options={"mine": {"privileged": True}})["mine"]
    expected = np.mean([plain_loop(acting(model)) for model in models])
    assert (row["training_seeds"], row["cost"], row["privileged"]) == (2, pytest.approx(expected, rel=1e-5), True)
