"""A saved model plays behind its own statistics, or the user is told that it does not."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import make
from plain_loops import SHORT, acting, costs_of, normalised, plain_loop, ranked, trained
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from baselines import ResidualWrapper, evaluate, export, load_agent
from baselines.learning.networks import one_thread
from delay_gym import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with one_thread():
        yield


def saved(name, seed=0):
    model, env, expected = normalised(seed)
    model.save(f"{name}.zip"), env.save(f"{name}.pkl")
    return env, expected


def vector(wrap=lambda env: env):
    return DummyVecEnv([lambda: wrap(make(**SHORT))])


def as_dict(env):
    space = gym.spaces.Dict(all=env.observation_space)
    return gym.wrappers.TransformObservation(env, lambda seen: {"all": seen}, space)


def test_each_zip_of_a_row_has_its_own_statistics(cli):
    (env, first), (other, second) = saved("a"), saved("b", 1)
    expected = pytest.approx(np.mean([first, second]), rel=1e-5)
    line = "evaluate m=a.zip m=b --option m.statistics=a.pkl,b.pkl --episodes 5 --duration 2 --max-error none --out o"
    for each in (line, "evaluate --config o/settings.json"):
        result = cli(f"{each} --json")[1]
        assert result["summary"][0]["cost"] == expected and not result["warnings"]
    assert ranked({"m": [("a.zip", env), ("b.zip", other)]})["m"]["cost"] == expected
    zips = {"m": ["a.zip", "b.zip"]}
    with pytest.warns(UserWarning, match="2 models play behind the same statistics"):
        ranked(zips, options={"m": {"statistics": "a.pkl"}})
    with pytest.warns(UserWarning, match="2 models play behind the same statistics"):
        ranked(zips, env)
    with pytest.raises(InputError, match="one file for each model, 2 in all"):
        ranked(zips, options={"m": {"statistics": ["a.pkl"]}})


def test_a_normaliser_that_was_made_anew_is_told():
    env, expected = saved("a")
    once = VecNormalize(vector())
    once.reset()
    for given in (
        (PPO.load("a.zip", env=VecNormalize(vector())),),
        (PPO.load("a.zip"), VecNormalize(vector())),
        (PPO.load("a.zip"), once),
        ((PPO.load("a.zip"), gym.wrappers.NormalizeObservation(make(**SHORT))),),
    ):
        with pytest.warns(UserWarning, match="has learned no statistics"):
            costs_of(*given)
    by_hand = VecNormalize(vector())
    by_hand.obs_rms.mean, by_hand.obs_rms.var = env.obs_rms.mean, env.obs_rms.var
    for given in ((PPO.load("a.zip"), by_hand), (load_agent("a", statistics="a.pkl"), VecNormalize(vector()))):
        np.testing.assert_allclose(costs_of(*given), expected, rtol=1e-5)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("wrap", [ResidualWrapper, TimeFeatureWrapper])
def test_lost_statistics_are_missed_behind_a_wrapper_that_appends(wrap, algorithm):
    trained(VecNormalize(vector(wrap)), algorithm=algorithm).save("lost.zip")
    with pytest.raises(InputError, match="VecNormalize"):
        costs_of((algorithm.load("lost.zip"), wrap(make(**SHORT))))
    (model := trained(vector(wrap), algorithm=algorithm)).save("bare.zip")
    expected = plain_loop(acting(model), wrap(make(**SHORT)))
    np.testing.assert_allclose(costs_of((algorithm.load("bare.zip"), wrap(make(**SHORT)))), expected, rtol=1e-5)


def test_lost_statistics_of_a_dict_are_warned_of():
    PPO("MultiInputPolicy", VecNormalize(vector(as_dict)), n_steps=8, batch_size=8, n_epochs=1).learn(8).save("a.zip")
    with pytest.warns(UserWarning, match="behind a VecNormalize"):
        costs_of((PPO.load("a.zip"), as_dict(make(**SHORT))))


def test_the_advice_for_a_stack_around_the_statistics_works():
    model = trained(VecFrameStack(normaliser := VecNormalize(vector()), 2))
    model.save("a.zip"), normaliser.save("a.pkl")
    with pytest.raises(InputError, match=r"VecFrameStack\(VecNormalize.load"):
        load_agent("a.zip", statistics="a.pkl")
    pair = load_agent("a.zip"), VecFrameStack(VecNormalize.load("a.pkl", vector()), 2)
    np.testing.assert_allclose(costs_of(pair), costs_of(model), rtol=1e-6)


def test_a_method_plays_as_its_object_does():
    model, _, expected = normalised(0)
    np.testing.assert_allclose(costs_of(model.predict), expected, rtol=1e-5)
    network = torch.nn.Linear(14, 1)
    expected = plain_loop(lambda: lambda seen: network(torch.as_tensor(seen)).detach().numpy())
    np.testing.assert_allclose(costs_of(network.forward), expected, rtol=1e-4)


def test_a_reset_that_cannot_be_called_is_told():
    class Policy:
        def reset(self, observation):
            pass

        def __call__(self, observation):
            return observation[..., :1]

    with pytest.warns(UserWarning, match="reset needs arguments"):
        costs_of(Policy())


def test_slips_are_told_in_a_line():
    torch.save({}, "net.pt")
    for slip, advice in (
        (lambda: costs_of("a.zip", VecNormalize(vector())), r"load_agent\('a.zip'\)"),
        (lambda: costs_of(("a.zip", make())), r"load_agent\('a.zip'\)"),
        (lambda: costs_of(PPO), "PPO is a class"),
        (lambda: load_agent("net.pt"), "module:object"),
        (lambda: load_agent("a.zip", statistics=VecNormalize(vector())), "statistics=.*a path"),
        (lambda: ranked({"m": [np.sin, make()]}), "the tuple"),
    ):
        with pytest.raises(InputError, match=advice):
            slip()


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize(("reference", "steps"), [("sine", 64), ("step", 64), ("step", 80), ("constant", 80)])
def test_lost_statistics_are_never_scored_or_exported_in_silence(algorithm, reference, steps):
    def env():
        return make(reference=reference, duration=8)

    brief = {"n_steps": steps, "batch_size": steps, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 99}
    algorithm("MlpPolicy", VecNormalize(DummyVecEnv([env])), seed=0, **brief).learn(steps).save("lost.zip")
    algorithm("MlpPolicy", env(), seed=0, **brief).learn(steps).save("bare.zip")
    for use in (lambda policy: evaluate(policy, env(), episodes=1), lambda policy: export(policy, env())):
        with pytest.raises((InputError, UserWarning), match="VecNormalize"):
            use(load_agent("lost.zip"))
    assert evaluate(load_agent("bare.zip"), env(), episodes=1).cost > 0


def test_statistics_that_were_lost_in_other_ways_are_warned_of():
    saved("a")
    with pytest.warns(UserWarning, match="VecNormalize of its observations"):
        costs_of(PPO.load("a.zip", env=VecNormalize(vector(), norm_obs=False)))
    trained(gym.wrappers.NormalizeObservation(gym.make("Pendulum-v1"))).save("b.zip")
    with pytest.warns(UserWarning, match="NormalizeObservation"):
        evaluate(PPO.load("b.zip"), "Pendulum-v1", episodes=1, duration="2 steps")
