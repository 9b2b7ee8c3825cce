import json
import os
import pickle
import shutil
import subprocess
import sys
import time
import warnings
from datetime import UTC, datetime

import cloudpickle
import numpy as np
import pytest
import torch
from helpers import DATA, ENV, EVERYTHING, closed_loop, make, random_actions, replay
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import baselines
from baselines.comparison.stored_runs import made_at
from baselines.learning.agent import new_trainee
from baselines.learning.recipe import Recipe
from baselines.learning.training import train
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError

TINY = {
    "ppo": {
        "timesteps": 640,
        "n_envs": 4,
        "n_steps": 16,
        "batch_size": 64,
        "n_epochs": 2,
        "normalize_observations": True,
    },
    "sac": {
        "timesteps": 160,
        "n_envs": 4,
        "learning_starts": 20,
        "batch_size": 8,
        "buffer_size": 60,
        "gradient_steps": 1,
    },
}
TINY["td3"] = TINY["sac"]
SHORT = {"duration": 1}


def begin(folder, agent="ppo", **overrides):
    Recipe.of(agent, PlantTask(settings=SHORT), 0, TINY[agent[:3]] | overrides).write(folder)
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = begin(tmp_path_factory.mktemp("run"))
    train(folder)
    return folder


@pytest.mark.parametrize("settings", [{}, EVERYTHING])
def test_the_vec_env_matches_dummy_vec_env(settings):
    settings = {"duration": 0.8, "max_error": 0.6} | settings
    pair = baselines.make_vec_env(ENV, 5, **settings), DummyVecEnv([lambda: make(**settings)] * 5)
    for vector in pair:
        vector.seed(3)
        vector.set_options([{}, {"state": [0, 0, 1]}, {}, {}, {}])
    np.testing.assert_array_equal(*(vector.reset() for vector in pair))
    endings = set()
    for step in range(30):
        ours, theirs = (vector.step(random_actions(5, seed=step, size=1)) for vector in pair)
        np.testing.assert_equal(ours, theirs)
        np.testing.assert_equal(*(vector.reset_infos for vector in pair))
        endings |= {info["TimeLimit.truncated"] for info in ours[3] if "terminal_observation" in info}
    assert endings == {True, False} and [part.dtype for part in ours[:3]] == [part.dtype for part in theirs[:3]]


def test_ppo_learns_to_beat_the_papers_predictor(cli):
    code, result, _ = cli("compare --policies predictive,ppo --episodes 30 --json")
    assert code == 0 and [row["policy"] for row in result["summary"]] == ["ppo", "predictive"]


@pytest.mark.parametrize(
    ("agent", "algorithm", "options"),
    [("ppo", PPO, {}), ("sac", SAC, {}), ("sac", SAC, {"use_sde": True, "n_critics": 3}), ("td3-history", TD3, {})],
)
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, agent, algorithm, options):
    def interrupt(timesteps):
        if timesteps > 0.65 * TINY[agent[:3]]["timesteps"]:
            raise KeyboardInterrupt

    whole, broken = (begin(tmp_path / name, agent, **options) for name in ("whole", "broken"))
    train(whole)
    with pytest.raises(KeyboardInterrupt):
        train(broken, interrupt)
    assert not (broken / "model.zip").exists()
    train(broken)
    torch.testing.assert_close(
        *(algorithm.load(folder / "model.zip").policy.state_dict() for folder in (whole, broken)), rtol=0, atol=0
    )


def test_a_killed_process_leaves_a_whole_checkpoint(tmp_path):
    folder = begin(tmp_path, timesteps=3000)
    process = subprocess.Popen(
        [sys.executable, "-m", "baselines", "train", "--resume", folder], stderr=subprocess.DEVNULL
    )
    # Killed in the middle of saving the second checkpoint, if that moment can be caught.
    while process.poll() is None and len(list(folder.glob("checkpoints/*"))) < 2:
        time.sleep(0.0005)
    process.kill(), process.wait()
    assert 0 < baselines.load_agent(folder).model.num_timesteps < 3000
    assert train(folder).timesteps >= 3000 and not list(folder.glob("checkpoints/partial*"))


def test_opening_a_run_unpickles_nothing(run, monkeypatch):
    load, safe = torch.load, []
    monkeypatch.setattr(torch, "load", lambda *a, **k: (safe.append(k.get("weights_only")), load(*a, **k))[1])
    for module in (pickle, cloudpickle):
        monkeypatch.setattr(module, "loads", lambda *_: pytest.fail("unpickled"))
    curve = json.loads(max(run.glob("checkpoints/*/progress.json")).read_text())["curve"]
    agent = baselines.load_agent(run)
    assert (
        baselines.tasks.rollout.score(agent, agent.settings, baselines.tasks.seeds.VALIDATION_EPISODES).cost.mean()
        == curve[-1]["cost"]
    )
    assert safe and all(safe)


def test_other_settings_are_told(run):
    agent = baselines.load_agent(run)
    with pytest.warns(UserWarning, match=r"gain: 1.0 -> 2.0"):
        baselines.evaluate(agent, episodes=1, gain=2, **SHORT)
    with pytest.raises(InputError, match=r"system_delay: 0.2 -> 0.5.*commands 3.*commands 6"):
        baselines.evaluate(agent, episodes=1, system_delay=0.5, **SHORT)


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [("run.json", '{"format_version": 9}', "run.json"), ("checkpoints/*/model.zip", "x", "damaged")],
)
def test_damaged_runs_are_named(run, tmp_path, file, content, message):
    for path in shutil.copytree(run, tmp_path / "copy").glob(file):
        path.write_text(content)
    with pytest.raises(InputError, match=message):
        baselines.load_agent(tmp_path / "copy")


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.fixture(scope="module")
def sac_run(tmp_path_factory):
    train(folder := begin(tmp_path_factory.mktemp("sac"), "sac", net_arch=[8]))
    return folder


@pytest.mark.parametrize(
    ("file", "damage"),
    [
        ("model.zip", cut_short),
        ("model.zip", flip_a_bit),
        ("progress.json", cut_short),
        ("normalization.json", os.remove),
    ],
)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(sac_run, tmp_path, file, damage):
    copy = shutil.copytree(sac_run, tmp_path / "copy")
    damage(max(copy.glob(f"checkpoints/*/{file}")))
    with pytest.warns(UserWarning, match="0160 is damaged.*step 144"):
        assert baselines.load_agent(copy).num_timesteps == 144
    with pytest.warns(UserWarning, match="continues from step 144"):
        train(copy)
    weights = (baselines.load_agent(each).model.policy.state_dict() for each in (sac_run, copy))
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_a_run_without_the_replay_data_to_go_on_starts_again(sac_run, tmp_path):
    copy = shutil.copytree(sac_run, tmp_path / "copy")
    before, last = sorted(copy.glob("checkpoints/*/replay.npz"))
    before.unlink(), cut_short(last)
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert train(copy).timesteps == 160
    cut_short(last.with_name("model.zip"))
    with pytest.warns(UserWarning, match="starts again"):
        train(copy)
    weights = (baselines.load_agent(each).model.policy.state_dict() for each in (sac_run, copy))
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_a_run_says_when_it_was_made(run, tmp_path):
    copy, old = shutil.copytree(run, tmp_path / "copy"), shutil.copytree(DATA / "run_format_1", tmp_path / "old")
    for path in tmp_path.rglob("*.json"):
        os.utime(path, (0, 0))
    assert made_at(old) == datetime(1970, 1, 1, tzinfo=UTC) < made_at(copy) == made_at(run) <= datetime.now(UTC)


@pytest.mark.parametrize("damage", [lambda text: text[:20], lambda text: json.dumps(json.loads(text) | {"cost": None})])
def test_a_damaged_score_does_not_block_an_evaluation(cli, tmp_path, damage):
    file = shutil.copytree(DATA / "run_format_1", tmp_path / "run") / "score.json"
    file.write_text(damage(file.read_text()))
    code, text, _ = cli("evaluate run")
    assert code == 0 and "the logged cost cannot be checked" in text and "score.json" in text


def test_a_stored_run_of_format_1_still_gives_its_score(cli):
    assert "is reproduced" in cli("evaluate", DATA / "run_format_1")[1]


def test_only_other_settings_silence_the_verdict_on_a_logged_score(cli, monkeypatch):
    assert "reproduced" not in cli("evaluate --gain 2", DATA / "run_format_1")[1]
    load = torch.load

    def noisy_load(*arguments, **keywords):
        warnings.warn("unrelated", stacklevel=1)
        return load(*arguments, **keywords)

    monkeypatch.setattr(torch, "load", noisy_load)
    assert "is reproduced" in cli("evaluate", DATA / "run_format_1")[1]


@pytest.mark.usefixtures("brief_tuning")
def test_the_result_of_training_is_printed_and_stored_before_the_curve_is_drawn(cli, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    options = [f"--option={key}={json.dumps(value)}" for key, value in TINY["ppo"].items()]
    with monkeypatch.context() as patch:
        patch.setattr("baselines.cli.train.write_curve", interrupt)
        code, printed, errors = cli("train ppo --duration 1 --out a --json", *options)
    assert code == 130 and printed["cost"] == json.loads((tmp_path / "a" / "score.json").read_text())["cost"]
    assert "--resume a" in errors
    # Only a long run waits for a tuned controller's line.
    for long_run, is_tuned in ((1e9, False), (0.0, True)):
        monkeypatch.setattr("baselines.learning.curve._LONG_RUN", long_run)
        assert cli("train --resume a")[0] == 0
        columns = (tmp_path / "a" / "curve.csv").read_text().splitlines()[0].split(",")
        assert {"predictive", "lqg", "optimum"} <= set(columns) and ("tuned-predictive" in columns) == is_tuned


@pytest.mark.parametrize(("asked", "privileged"), [("ppo", False), ("ppo-state", True), ("ppo --reveal true", True)])
def test_an_agent_that_observes_true_values_is_privileged(cli, tmp_path, asked, privileged):
    options = [f"--option={key}={json.dumps(value)}" for key, value in TINY["ppo"].items()]
    assert ("privileged" in cli(f"train {asked} --duration 1 --out a", *options)[1]) == privileged
    assert json.loads((tmp_path / "a" / "run.json").read_text())["privileged"] is privileged
    assert baselines.load_agent("a").privileged is privileged


@pytest.mark.usefixtures("brief_tuning")
def test_the_train_command(cli, tmp_path):
    options = [f"--option={key}={json.dumps(value)}" for key, value in TINY["ppo"].items()]
    assert cli("train ppo-predicted --duration 1 --out a", *options)[0] == 0
    assert {"curve.png", "curve.csv", "model.zip", "tensorboard"} <= {path.name for path in (tmp_path / "a").iterdir()}
    assert "is reproduced" in subprocess.check_output([sys.executable, "-m", "baselines", "evaluate", "a"], text=True)
    before = (tmp_path / "a" / "model.zip").read_bytes()
    assert "already holds a run" in cli("train --out a")[2] and "gain=2.0" in cli("train --resume a --gain 2")[2]
    assert (tmp_path / "a" / "model.zip").read_bytes() == before
    assert (
        cli("train --config a/settings.json --out b --json")[1]["cost"]
        == json.loads((tmp_path / "a/score.json").read_text())["cost"]
    )
    assert cli("train --resume --out a --timesteps 768 --json")[1]["timesteps"] == 768


def test_users_models_join_a_comparison(cli):
    model = PPO("MlpPolicy", make(), seed=0)
    model.save("mine.zip")
    row = cli("compare --policies pd --policy mine.zip --episodes 3 --json")[1]["summary"][1]
    assert (row["policy"], row["cost"]) == (
        "mine.zip",
        pytest.approx(baselines.evaluate(model, episodes=3).cost.mean()),
    )
    with pytest.raises(InputError, match=r"expects observations of shape \(14,\)"):
        baselines.evaluate(model, observation="measured")


def test_a_models_own_normalisation_is_applied():
    normalised = VecNormalize(baselines.make_vec_env(ENV, 1, **SHORT), training=False)
    normalised.obs_rms.var[:] = 1e-2
    model, cost = PPO("MlpPolicy", normalised, seed=0), 0
    normalised.seed(5)
    observation = normalised.reset()
    for _ in range(10):
        observation, _, _, infos = normalised.step(model.predict(observation, deterministic=True)[0])
        cost += 0.1 * infos[0]["cost"]
    assert baselines.evaluate(model, episodes=1, seed=5, **SHORT).cost[0] == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("agent", ["ppo-history", "ppo-residual"])
def test_an_agent_sees_in_evaluation_what_it_saw_in_training(agent):
    recipe = Recipe.of(
        agent,
        PlantTask(settings=SHORT),
        0,
        {"n_envs": 1, "n_steps": 8, "batch_size": 8, "residual_options": {}, "normalize_observations": False},
    )
    trainee, env = new_trainee(recipe, for_training=True), make(**SHORT)
    model = trainee.model
    model.env.unwrapped._lean = False
    model.env.seed(0)
    observation, actions = model.env.reset(), []
    for _ in range(20):
        observation, _, _, infos = model.env.step(model.predict(observation, deterministic=True)[0])
        actions.append(infos[0]["state"])
    policy = baselines.learning.agent.Agent(recipe, trainee)
    np.testing.assert_allclose(
        [info["state"] for seed in (0, None) for info in closed_loop(env, policy, seed)[1:]], actions, atol=1e-7
    )


def test_the_residual_wrapper():
    from stable_baselines3.common.env_checker import check_env

    env = baselines.ResidualWrapper(make(), "exact_predictive", {"k1": 4}, scale=0.5)
    check_env(env)
    alone = closed_loop(make(), baselines.make_policy("exact_predictive", make(), k1=4))
    np.testing.assert_array_equal(replay(env, np.zeros((30, 1)))[1][-1]["state"], alone[30]["state"])
    model = PPO("MlpPolicy", env, seed=0)
    cost = 0.1 * sum(
        info["cost"]
        for info in closed_loop(
            env, type("Fixed", (), {"predict": lambda _, o, s: model.predict(o, deterministic=True)})()
        )[1:]
    )
    assert baselines.evaluate(env.policy(model), episodes=1, seed=0).cost[0] == pytest.approx(cost, rel=1e-6)
