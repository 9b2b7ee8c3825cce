"""Scoring in other people's environments, against plain loops and a task whose returns are known."""

import csv
import json
import types
from collections import deque
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binomtest, sem
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from baselines import compare, evaluate, load_agent
from delay_gym import InputError
from delay_gym.wrappers import DelayAction, DelayMujoco

SEEDS = range(1_000_000, 1_000_003)


class Echo(gym.Env):
    """Shows the episode's colour in an image, and pays 1 for naming it. With a delay of d steps that earns 40 − d."""

    dt = 0.1
    action_space = gym.spaces.Discrete(4)
    observation_space = gym.spaces.Dict(pixels=gym.spaces.Box(0, 255, (2, 2, 3), np.uint8))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.colour = int(self.np_random.integers(1, 4))
        return {"pixels": np.full((2, 2, 3), self.colour, np.uint8)}, {}

    def step(self, action):
        return {"pixels": np.full((2, 2, 3), self.colour, np.uint8)}, float(action == self.colour), False, False, {}


def name_it(observation):
    return int(observation["pixels"][0, 0, 0])


def balance(observation):
    return np.clip([observation[:4] @ [0.5, 5, 0.5, 0.75]], -3, 3).astype(np.float32)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(gym.registry, "Echo-v0", gym.envs.registration.EnvSpec("Echo-v0", Echo, max_episode_steps=40))


def plain_returns(act, env, steps=20, late=0, old=0, neutral=0):
    returns = []
    for seed in SEEDS:
        seen = deque([env.reset(seed=seed)[0]] * (old + 1), old + 1)
        sent = deque([neutral] * late, late + 1)
        returns.append(0.0)
        for _ in range(steps):
            sent.append(act(seen[0]))
            observation, reward, terminated, *_ = env.step(sent[0])
            seen.append(observation)
            returns[-1] += reward
            if terminated:
                break
    return returns


def acting(model):
    return lambda observation: model.predict(observation, deterministic=True)[0]


@pytest.mark.parametrize(
    ("name", "act", "neutral"),
    [
        ("InvertedPendulum-v5", balance, np.zeros(1)),
        ("Pendulum-v1", lambda observation: -observation[2:], np.zeros(1, np.float32)),
        ("CartPole-v1", lambda observation: int(observation @ [0.1, 0.3, 5, 1] > 0), 0),
    ],
)
def test_returns_are_those_of_a_plain_loop(name, act, neutral):
    scores = evaluate(act, name, episodes=3, duration="60 steps", system_delay="3 steps", measurement_delay="2 steps")
    assert scores.returns.tolist() == pytest.approx(plain_returns(act, gym.make(name), 60, 3, 2, neutral), rel=1e-12)
    assert scores.terminated.tolist() == (scores.steps < 60).tolist()


def test_an_environment_is_played_as_it_is_and_gets_the_exact_wrapper():
    env = gym.make("Reacher-v5")
    env.unwrapped.model.actuator_gear[:] *= 3
    link = {"system_delay": 0.013, "jitter": 0.02, "loss": 0.2}
    scores = evaluate(lambda observation: observation[:2], env, episodes=3, duration=0.4, **link)
    assert scores.returns.tolist() == plain_returns(lambda observation: observation[:2], DelayMujoco(env, **link))
    repeating = gym.wrappers.MaxAndSkipObservation(env, 2)
    said = str(compare({"still": lambda _: np.zeros(2)}, repeating, episodes=2, system_delay=0.04))
    assert "steps of 0.04 s. DelayAction" in said


def test_a_policy_that_remembers_starts_each_episode_anew():
    calls = []

    def tiring(observation):
        calls.append(None)
        return name_it(observation) * (len(calls) <= 25)

    assert evaluate(tiring, "Echo-v0", episodes=3).returns.tolist() == [25] * 3


def test_the_headline_counts_from_the_random_policy():
    policies = {"mine": name_it, "wrong": lambda _: 0}
    result = compare(policies, "Echo-v0", episodes=50, vary={"system_delay": [0.1, 0.2, 0.4, 0.5]})
    rows = [row for row in result.summary if row["policy"] == "mine"]
    random = rows[0]["random_return"]
    assert random == pytest.approx(10, abs=1) and [row["return"] for row in rows] == [39, 38, 36, 35]
    assert [row["kept"] for row in rows] == pytest.approx([(40 - d - random) / (40 - random) for d in (1, 2, 4, 5)])
    # 36 of 40 would be enough, if it were counted from 0.
    assert [each["largest"] for each in result.tolerated] == [0.2, None]
    assert result.verdict.startswith("mine keeps 90% of its undelayed return up to system_delay = 0.2 s (2 steps). At")
    assert "wrong is not surely better than a random policy" in result.verdict and "mine at 4 of" in result.verdict
    assert f"Up to {binomtest(0, 50).proportion_ci().high:.0%} of other episodes" in " ".join(str(result).split())


def test_a_log_is_replayed_and_scaled_and_its_doubt_is_kept():
    log = {"path": Path(__file__).parents[2] / "data" / "ping_linux.txt", "start": 0}
    with pytest.warns(UserWarning, match="probed every 1 s"):
        result = compare(
            {"mine": name_it}, "Echo-v0", episodes=2, latency_trace=log, vary={"latency_trace.scale": (1, 4)}
        )
    # The first probes take about 40 ms.
    assert [row["return"] for row in result.summary] == [39, 38]


def test_a_sweep_is_stored_and_reused_until_something_changes(cli):
    Path("gym_policy.py").write_text("def act(observation):\n    return int(observation['pixels'][0, 0, 0])\n")
    line = "sweep --env Echo-v0 --policies <b>=gym_policy:act --vary system_delay=0:6:3steps --episodes 4 --jobs 1"
    code, first, _ = cli(f"{line} --neutral-action 0 --out out --json")
    assert code == 0 and [row["return"] for row in first["summary"]] == [40, 37, 34] and not first["reused"]
    assert [row["return"] for row in csv.DictReader(Path("out/results.csv").read_text().splitlines())][4] == "37.0"
    report = Path("out/report.html").read_text().partition("<img")
    words = report[0] + report[2].partition(">")[2]
    assert "&lt;b&gt; keeps 90%" in words and "yardstick" not in words and "controller" not in words
    again = cli("sweep --config out/settings.json --out out --jobs 1 --json")[1]
    assert again["summary"] == first["summary"] and len(again["reused"]) == 3 + 1
    gym.registry["Echo-v0"].max_episode_steps = 30
    again = cli("sweep --config out/settings.json --out out --jobs 1 --json")[1]
    assert [row["return"] for row in again["summary"]] == [30, 27, 24]


def test_zips_are_the_seeds_of_a_row_and_a_changed_one_is_played_again(cli):
    models = [PPO("MlpPolicy", "Pendulum-v1", seed=seed) for seed in range(3)]
    expected = [np.mean(plain_returns(acting(model), gym.make("Pendulum-v1"), 5)) for model in models]
    line = "evaluate mine=m*.zip --env Pendulum-v1 --duration 0.25 --episodes 3 --out out --json"
    models[0].save("m0")
    for second in (1, 2):
        models[second].save("m1")
        (row,) = cli(line)[1]["summary"]
        assert row["training_seeds"] == 2 and row["return"] == pytest.approx(
            (expected[0] + expected[second]) / 2, 1e-12
        )
    assert json.loads(Path("out/settings.json").read_text())["env"] == "Pendulum-v1"


def test_a_model_brings_its_wrappers_and_observes_as_many_actions_at_any_delay():
    def wrapped(delay):
        env = DelayAction(gym.make("Pendulum-v1"), delay, observe_actions=2)
        return gym.wrappers.TransformObservation(env, lambda seen: 5 * seen, None)

    trained = VecFrameStack(DummyVecEnv([lambda: wrapped(2)]), 2)
    model = PPO("MlpPolicy", trained, seed=0)
    scores = evaluate(model, "Pendulum-v1", episodes=3, duration=1, system_delay=0.05)
    stacked = gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(wrapped(1), 2, padding_type="zero"))
    assert scores.returns.tolist() == plain_returns(acting(model), stacked)
    assert scores.wrappers == ("VecFrameStack", "TransformObservation")


@pytest.mark.parametrize(
    "learner",
    [
        lambda env: PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1),
        lambda env: SAC("MlpPolicy", env, buffer_size=9),
    ],
)
def test_statistics_are_used_and_their_loss_is_noticed(learner, tmp_path):
    env = VecNormalize(DummyVecEnv([lambda: gym.make("Reacher-v5")]))
    model = learner(env).learn(8)
    expected = plain_returns(lambda seen: acting(model)(env.normalize_obs(seen)), gym.make("Reacher-v5"), 5)
    # As RL Zoo leaves a run.
    (folder := tmp_path / "Reacher-v5").mkdir()
    model.save(tmp_path / "Reacher-v5.zip")
    env.save(folder / "vecnormalize.pkl")
    with pytest.raises(InputError, match="VecNormalize"):
        evaluate(load_agent(tmp_path / "Reacher-v5.zip"), "Reacher-v5")
    (folder / "args.yml").write_text("env: Reacher-v5")
    (folder / "config.yml").write_text("normalize: true")
    for policy in (model, load_agent(tmp_path)):
        assert evaluate(policy, "Reacher-v5", episodes=3, duration="5 steps").returns.tolist() == expected


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate("lqr", "Echo-v0"), "only delay_gym's own"),
        (lambda: compare(["apg"], "Echo-v0"), "only delay_gym's own"),
        (lambda: evaluate(name_it, "Echo-v0", gain=2), "unknown Echo-v0 setting 'gain'"),
        (lambda: evaluate(name_it, DelayAction(gym.make("Echo-v0")), system_delay=0.1), "already"),
        (lambda: evaluate(name_it, gym.make("Echo-v0"), duration=5), "TimeLimit"),
        (lambda: evaluate(name_it, gym.wrappers.NormalizeReward(gym.make("Echo-v0"))), "NormalizeReward"),
        (lambda: evaluate(name_it, "Echo-v0", system_delay={"per_input": [0.1]}), "one delay for all channels"),
        (lambda: evaluate(lambda _: 0, "FrozenLake-v1", system_delay=0.1), "sample_period"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


class Openpi:
    def infer(self, observation):
        return {"actions": np.full(10, name_it(observation)), "policy_timing": {}}


class LeRobot:
    def predict_action_chunk(self, batch):
        assert batch["observation.image"].shape == (1, 3, 2, 2)
        return (255 * batch["observation.image"][:, 0, 0, :1]).round().long().repeat(1, 10)


@pytest.mark.parametrize("policy", [name_it, Openpi(), LeRobot()])
@pytest.mark.parametrize("chunk", [None, {"length": 8, "every": 3}])
def test_a_policy_of_another_library_gives_as_many_actions_as_are_wanted(policy, chunk):
    played = evaluate(policy, Echo(), episodes=2, duration="40 steps", system_delay="2 steps", chunk=chunk)
    assert (played.returns.tolist(), played.steps.tolist()) == ([38, 38], [40, 40])
    assert played.repeats == (chunk is not None and policy is name_it)


def test_a_lerobot_policy_without_its_statistics_is_refused():
    policy = LeRobot()
    policy.config = types.SimpleNamespace(normalization_mapping={"STATE": "MEAN_STD"})
    with pytest.raises(InputError, match="its processors hold the statistics"):
        evaluate(policy, Echo(), duration="4 steps")


def test_a_sweep_over_every_leads_with_the_longest_decision_that_is_borne():
    def right_for_four_steps(observation):
        return [name_it(observation)] * 4 + [0] * 4

    sweep = {"chunk": 8, "vary": {"chunk.every": [1, 2, 4, 8]}, "duration": "40 steps"}
    result = compare({"mine": right_for_four_steps}, Echo(), episodes=5, **sweep)
    assert [row["return"] for row in result.summary] == [40, 40, 40, 20]
    assert "up to chunk.every = 4 steps" in result.verdict


def test_a_fixed_time_between_decisions_is_not_blamed_on_the_delay():
    sweep = {"chunk": {"length": 8, "every": 8}, "vary": {"system_delay": [0, 0.1]}, "duration": "40 steps"}
    result = compare({"mine": lambda seen: [name_it(seen)] * 4 + [0] * 4}, Echo(), episodes=5, **sweep)
    assert result.summary[0]["kept"] == 1


def test_a_model_keeps_the_neutral_action_of_its_training_and_is_told_what_it_cannot_keep():
    def trained_behind(inner=lambda env: env, **delay):
        return PPO("MlpPolicy", DelayAction(inner(gym.make("Pendulum-v1")), 5, **delay), seed=0)

    def returns(model, **settings):
        return evaluate(model, "Pendulum-v1", episodes=1, system_delay="5 steps", **settings).returns

    kept = returns(trained_behind(neutral_action=[2.0]))
    assert kept == returns(trained_behind(), neutral_action=[2.0]) != returns(trained_behind())
    with pytest.warns(UserWarning, match="now lies outside the delay"):
        returns(trained_behind(gym.wrappers.TimeAwareObservation))
    with pytest.raises(InputError, match="give that setting too"):
        returns(trained_behind(chunk=8))
    with pytest.raises(InputError, match="cannot lie around a chunk"):
        returns(PPO("MlpPolicy", gym.wrappers.TimeAwareObservation(gym.make("Pendulum-v1"))), chunk=8)


def test_several_environments_give_the_usual_table(cli, monkeypatch):
    monkeypatch.setitem(gym.registry, "Echo2-v0", gym.envs.registration.EnvSpec("Echo2-v0", Echo, max_episode_steps=10))
    methods = {
        "mine": [name_it, lambda seen: max(name_it(seen), 2)],
        "other": {"Echo-v0": name_it, "Echo2-v0": lambda _: 1},
    }
    result = compare(methods, ["Echo-v0", "Echo2-v0"], episodes=6, vary={"system_delay": [0, 0.2]}, out="o")
    Path("echoing.py").write_text("def act(observation):\n    return 1\n")
    first = cli("sweep --env Echo-v0,Echo2-v0 --policies echoing:act --episodes 2 --jobs 1 --out c --json")[1]
    assert cli("sweep --config c/settings.json --out c --jobs 1 --json")[1]["summary"] == first["summary"]
    rows = {(row["env"], row["system_delay"], row["policy"]): row for row in result.summary}
    assert rows["Echo-v0", 0.2, "other"]["return"] == 38 and rows["Echo2-v0", 0.2, "mine"]["undelayed_return"] <= 10
    by_seed = [np.mean(evaluate(each, "Echo-v0", episodes=6).returns) for each in methods["mine"]]
    assert rows["Echo-v0", 0, "mine"]["standard_error"] == pytest.approx(sem(by_seed))
    table = str(result).split("\n\n")[1].splitlines()
    assert table[0].split() == ["env", "system_delay", "mine", "other"] and table[2].endswith("38 ± 0")
    assert "training seeds are too few (2 of mine)" in result.verdict and not result.reused
    with pytest.raises(InputError, match="compare them apart"):
        compare(methods, ["Echo-v0", "DelayedPendulum-v0"])


def test_several_of_our_own_environments(cli):
    line = "compare --env DelayedDoubleIntegrator-v0,DelayedPendulum-v0 --policies pd --episodes 2 --duration 1"
    first = cli(f"{line} --out o --json")[1]["summary"]
    assert first[1]["cost"] == pytest.approx(evaluate("pd", "DelayedPendulum-v0", episodes=2, duration=1).cost.mean())
    assert cli("compare --config o/settings.json --out o --json")[1]["summary"] == first
