"""A user's learner is trained, kept and drawn as ours are, and verdicts rest on tests that both sides face."""

import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import make
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import baselines
from baselines import Learner, compare, evaluate
from baselines.learning.networks import one_thread
from delay_gym import InputError

SHORT = {"episodes": 3, "duration": 3}
DELAYS = {"system_delay": [0.1, 0.3]}
pytestmark = pytest.mark.filterwarnings("ignore:.*worse than doing nothing")


@pytest.fixture(autouse=True)
def own_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with one_thread():
        yield


def damped(gain):
    return lambda seen: -gain * (seen[..., :1] + 2 * seen[..., 1:2])


def train(env_id, settings, seed, report):
    with open("calls", "a") as file:
        file.write("x")
    gain = 0.1 + 0.01 * seed - 0.1 * settings["system_delay"]
    report(10, 7.0)
    report(20, damped(gain))
    return damped(gain)


def test_it_is_trained_for_each_point_and_seed_and_only_once():
    first = compare({"mine": Learner(train)}, vary=DELAYS, seeds=2, out="o", **SHORT)
    for row, delay in zip(first.summary, DELAYS["system_delay"], strict=True):
        costs = [evaluate(damped(0.1 + 0.01 * k - 0.1 * delay), system_delay=delay, **SHORT).cost for k in range(2)]
        assert row["cost"] == pytest.approx(np.mean(costs)) and row["training_seeds"] == 2
    more = compare({"mine": Learner(train)}, vary=DELAYS, seeds=2, out="o", overwrite=True, episodes=4, duration=3)
    assert Path("calls").read_text() == "xxxx" and len(more.reused) == 4 and "They were made 20" in str(more)
    curve = list(csv.DictReader(Path("o/learning.csv").read_text().splitlines()))
    expected = evaluate(damped(0.09), system_delay=0.1, duration=3, episodes=32, seed=0, split="validation").cost.mean()
    assert len(curve) == 8 and [float(row["cost"]) for row in curve[:2]] == pytest.approx([7, expected])
    assert "Learning" in Path("o/report.html").read_text()


def test_a_curve_outlives_a_kill():
    def killed(env_id, settings, seed, report):
        report(5, 1.5)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        compare({"mine": Learner(killed)}, out="o", **SHORT)
    assert next(Path("o/runs").glob("*/curve.csv")).read_text() == "timesteps,cost\n5,1.5\n"


def test_a_model_is_kept_with_its_statistics():
    def learn(env_id, settings, seed):
        envs = VecNormalize(baselines.make_vec_env(env_id, **settings))
        return PPO("MlpPolicy", envs, n_steps=32, batch_size=32, n_epochs=1, seed=seed).learn(32)

    cost = compare({"mine": Learner(learn)}, out="o", **SHORT).summary[0]["cost"]
    (run,) = Path("o/runs").iterdir()
    kept = baselines.load_agent(run / "model.zip", statistics=run / "vecnormalize.pkl")
    assert evaluate(kept, **SHORT).cost.mean() == pytest.approx(cost) and not (run / "policy.pkl").exists()


def test_it_is_trained_in_another_environment_too():
    def learn(env_id, settings, seed):
        assert env_id == "CartPole-v1"
        return lambda seen: int(seen[2] + (0.1 + seed) * seen[3] > 0)

    task = {"episodes": 2, "seeds": 2, "duration": "30 steps", "system_delay": "1 step"}
    assert compare({"mine": Learner(learn)}, "CartPole-v1", **task).summary[0]["undelayed_return"] == 30


def test_a_model_for_each_point():
    result = compare({"mine": {"100ms": damped(0.1), 0.3: [damped(0.02), damped(0.03)]}}, vary=DELAYS, **SHORT)
    assert result.summary[0]["cost"] == pytest.approx(evaluate(damped(0.1), system_delay=0.1, **SHORT).cost.mean())
    assert result.summary[1]["training_seeds"] == 2
    with pytest.raises(InputError, match=r"no policy for system_delay = 0\.3"):
        compare({"mine": {0.1: damped(0.1)}}, vary=DELAYS, **SHORT)


def test_a_path_for_each_point(cli):
    for delay in DELAYS["system_delay"]:
        PPO("MlpPolicy", make(system_delay=delay), seed=0).save(f"at{delay}.zip")
    line = "sweep --policies m=at{system_delay}.zip --vary system_delay=0.1,0.3 --duration 1 --episodes 2"
    code, result, _ = cli(f"{line} --jobs 1 --json")
    assert code == 0 and len(result["summary"]) == 2


def test_the_same_law_does_not_beat_itself():
    env = make(system_delay=0.2, nominal={"system_delay": 0.3})
    law = baselines.make_policy("lqr", env)
    result = compare({"named": "lqr", "fn": lambda seen, state=None: law.predict(seen, state)}, env, episodes=4)
    fn, named = result.summary
    assert result.verdict.startswith("No winner is declared") and "beats" not in result.verdict
    assert named["score"] == 0 and named["raw_score"] == pytest.approx(fn["score"]) and "raw score" in str(result)


def test_the_verdict_says_when_rivals_pay_differently():
    law = baselines.make_policy("predictive", make(duration=3))
    policies = {"named": "predictive", "fn": lambda seen, state=None: law.predict(seen, state)}
    assert all(each in compare(policies, **SHORT).verdict for each in ("named 85 ms", "fn 25 ms"))
    assert "different computation delays" in compare(policies, vary={"gain": [1, 1.1]}, **SHORT).verdict
    assert "pay" not in compare(["pd", "lqr"], **SHORT).verdict


def test_the_first_line_says_who_failed_and_why_a_network_does():
    network = torch.nn.Linear(make(system_delay=0.1).observation_space.shape[0], 1)
    with pytest.warns(UserWarning, match=r"takes observations of shape \(13,\).*nominal=.*Learner"):
        result = compare({"net": network, "lqr": "lqr"}, vary=DELAYS, **SHORT)
    assert str(result).startswith("FAILED, and left out of the verdict: net (in 1 of 2 runs).")
    assert not compare({"net": network}, vary=DELAYS, nominal={"system_delay": 0.1}, **SHORT).failures


def test_a_training_that_ignores_its_seed_is_one_seed(monkeypatch):
    monkeypatch.setattr("baselines.suite.frozen.EPISODES", 2)
    with pytest.warns(UserWarning, match="count as 1"):
        result = baselines.run_suite(lambda env_id, settings, seed: damped(0.1), tasks="nominal", jobs=1)
    assert "the same policy for several seeds" in result.verdict and not result.citable


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (lambda seen, info: np.zeros(1) if info is None else info["state"], "takes info"),
        (lambda seen, info: info["state"][:1], "takes info"),
        (lambda seen, info=None: np.zeros(1), "takes info"),
        (lambda seen, time: np.sin([time * 2]), "takes time"),
        (lambda env_id, settings, seed: None, r"Learner\(train\)"),
    ],
)
def test_a_parameter_that_nothing_fills_is_refused(policy, message):
    with pytest.raises(InputError, match=message):
        evaluate(policy, **SHORT)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_training_that_ends_worse_than_doing_nothing_is_told():
    with pytest.warns(UserWarning, match="worse than doing nothing"):
        compare({"mine": Learner(lambda *_: damped(-1))}, **SHORT)
    compare({"mine": Learner(lambda *_: lambda seen: np.zeros(1))}, **SHORT)


@pytest.mark.parametrize(("access", "advice"), [("model", "ranges that hold the truth"), ("truth", "train for longer")])
def test_the_advice_after_a_bad_training_follows_where_it_trained(access, advice):
    with pytest.warns(UserWarning, match=f"worse than doing nothing.*{advice}"):
        compare({"mine": Learner(lambda *_: damped(-1))}, access=access, nominal={"gain": 2}, **SHORT)


@pytest.mark.parametrize("settings", [{}, {"chunk": {"length": 4, "every": 3}}, {"max_error": 0.8}])
@pytest.mark.parametrize("one_by_one", [False, True])
def test_trajectories_are_those_of_a_plain_loop(settings, one_by_one):
    env = make(duration=3, **settings)

    policy = damped(0.05)

    played = evaluate(policy, env, episodes=3, record=True, one_by_one=one_by_one)
    for index, seed in enumerate(played.seed):
        own = {name: rows[index] for name, rows in played.trajectories.items()}
        (seen, info), step, ended = env.reset(seed=int(seed)), 0, False
        while True:
            for name, value in (info | {"observation": seen}).items():
                assert name not in own or own[name][step] == pytest.approx(value, abs=1e-6)
            if ended:
                break
            action = np.broadcast_to(policy(seen), env.action_space.shape)
            assert own["action"][step] == pytest.approx(action, abs=1e-6)
            seen, _, *flags, info = env.step(action)
            step, ended = step + 1, any(flags)
        assert np.isnan(own["time"][step + 1 :]).all() and np.isnan(own["action"][step:]).all()
    assert evaluate("pd", env, episodes=1).trajectories is None


def test_trajectories_in_another_environment():
    played = evaluate(lambda seen: 0, "CartPole-v1", episodes=4, record=True)
    assert np.nansum(played.trajectories["reward"], axis=1).tolist() == played.returns.tolist()
    assert played.trajectories["observation"].shape == (4, played.steps.max() + 1, 4)


def test_a_learner_does_not_win_on_the_seeds_that_survive():
    def train(env_id, settings, seed, report):
        assert report(1, damped(np.nan)) == np.inf
        return damped(np.nan if seed else 0.2)

    with pytest.warns(UserWarning, match="failed"):
        verdict = compare({"lucky": Learner(train), "weak": damped(0.01)}, seeds=2, **SHORT).verdict
    assert verdict.startswith("FAILED, and left out of the verdict: lucky (in 1 of 2 runs). weak scores")


def test_a_stable_third_does_not_let_an_unstable_law_win_in_disguise():
    env = make(system_delay=0.2, nominal={"system_delay": 0.3})
    law = baselines.make_policy("lqr", env)
    policies = {"named": "lqr", "fn": lambda seen, state=None: law.predict(seen, state), "slow": "pd"}
    options = {"slow": {"kp": 0.01, "kd": 0.1}}
    assert compare(policies, env, episodes=4, options=options).verdict.startswith("No winner is declared")


def test_a_model_observes_in_one_way_throughout_a_sweep():
    PPO("MlpPolicy", make(system_delay=0.1), seed=0).save("near.zip")
    with pytest.warns(UserWarning):
        result = compare({"m": "near.zip"}, vary={"system_delay": [0.1, 0.4]}, **SHORT)
    assert len(result.summary) == 1 and "another kind at other points" in result.failures[0]
