"""Our learners in other people's environments."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Dict
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import baselines
from baselines.cli import main
from baselines.learning.agent import new_trainee
from baselines.learning.recipe import Recipe
from baselines.learning.training import train
from baselines.tasks.choosing import task_in
from delay_gym import InputError
from delay_gym.wrappers import DelayAction

pytestmark = pytest.mark.filterwarnings("ignore:the training ended no better")


class Tank(gym.Env):
    """x' = x + u − 1 with u from −1 to 3, for ten steps. The reward is −x², and x is also read in a dict."""

    action_space = Box(-1, 3, (1,))
    dt = 0.1

    def __init__(self, in_dict=False, ends=False):
        self.in_dict, self.ends = in_dict, ends
        level = Box(-50, 50, (1,))
        self.observation_space = Dict(x=level) if in_dict else level

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.steps = self.np_random.uniform(-1, 1, 1).astype(np.float32), 0
        return self.seen(), {}

    def step(self, action):
        self.x, self.steps = self.x + action - 1, self.steps + 1
        return self.seen(), -float(self.x[0] ** 2), self.ends and self.steps == 7, False, {}

    def seen(self):
        return {"x": self.x} if self.in_dict else self.x


for name, arguments in {"Tank": {}, "DictTank": {"in_dict": True}, "EndingTank": {"ends": True}}.items():
    gym.register(f"{name}-v0", Tank, max_episode_steps=10, kwargs=arguments)


def deadbeat(x):
    return np.clip(1 - (x["x"] if isinstance(x, dict) else x), -1, 3)


def pump(x):
    return np.full(1, 3.0)


LATE = {"system_delay": "2 steps", "neutral_action": [1.0]}
SMALL = {"timesteps": 40, "net_arch": [8], "batch_size": 8}
TINY = {
    "ppo": SMALL | {"n_steps": 8, "n_epochs": 1},
    "sac": SMALL | {"learning_starts": 30, "buffer_size": 100},
    "td3": SMALL | {"learning_starts": 30, "buffer_size": 100},
    "bpql": SMALL | {"random_steps": 20, "critic_arch": [8]},
    "dida": SMALL | {"random_steps": 20, "teacher": deadbeat},
}


def recipe_of(agent, env="Tank-v0", options=None, **settings):
    return Recipe.of(agent, task_in(env, settings)[0], 0, TINY.get(agent.partition("-")[0], {}) | (options or {}))


def trained(folder, recipe):
    recipe.write(folder)
    train(folder, recipe=recipe)
    return baselines.load_agent(folder)


def played_by_chance(ground):
    random = np.random.default_rng(0)
    return ground.play(lambda rows, *_: (random.uniform(-1, 1, (len(rows), 1)).astype(np.float32), None), 5, 100)


@pytest.mark.parametrize("delay", [0, 2, 1.25, {"low": "0 steps", "high": "3 steps", "per": "episode"}])
def test_hindsight_pairs_each_action_with_its_own_step_and_reward(delay):
    given = {"measurement_delay": "2 steps", "delay_reward": True, "neutral_action": [1.0]}
    stated = delay if isinstance(delay, dict) else f"{delay} steps"
    ground = recipe_of("bpql", "EndingTank-v0", {"n_envs": 4}, system_delay=stated, **given).ground
    played = played_by_chance(ground)
    x, valid = played.arrivals.rows[..., 0], played.valid
    push = 2 * played.actions[..., 0]
    earlier = np.pad(push[:-1], [(1, 0), (0, 0)])
    # The share of a step in which the action before still acts.
    share = (np.diff(x, axis=0) - push)[1] / (earlier - push)[1] if isinstance(delay, dict) else delay % 1
    np.testing.assert_allclose(np.diff(x, axis=0)[valid], (share * earlier + (1 - share) * push)[valid], atol=1e-3)
    np.testing.assert_allclose(ground.rewards(played)[valid], -(x[1:][valid] ** 2), rtol=1e-5)
    assert played.fatal.argmax(axis=0).tolist() == (valid.sum(axis=0) - 1).tolist()
    assert played.steps_taken == 28
    if not isinstance(delay, dict):
        assert valid.sum() == 4 * (7 - int(delay))


@pytest.mark.parametrize("env", ["Tank-v0", "DictTank-v0"])
def test_a_label_is_the_teachers_action_at_the_arrival(env):
    ground = recipe_of("dida", env, **LATE).ground
    played = played_by_chance(ground)
    x = played.arrivals.rows[:-1][played.valid]
    np.testing.assert_allclose(ground.teacher()(played), np.clip(-x / 2, -1, 1), atol=1e-6)


def test_a_teacher_keeps_its_statistics():
    normalised = VecNormalize(baselines.make_vec_env("Tank-v0"))
    model = PPO("MlpPolicy", normalised, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(16)
    ground = recipe_of("dida", options={"teacher": model}, **LATE).ground
    played = played_by_chance(ground)
    wanted = model.predict(normalised.normalize_obs(played.arrivals.rows[:-1][played.valid]), deterministic=True)[0]
    np.testing.assert_allclose(ground.teacher()(played), (wanted - 1) / 2, atol=1e-6)


def test_dida_learns_to_predict(tmp_path):
    options = {"timesteps": 600, "random_steps": 200, "updates_per_step": 1, "learning_rate": 0.02, "batch_size": 32}
    agent = trained(tmp_path, recipe_of("dida", options=options, **LATE))
    # At x = 0.5, with 0.3 too much in flight, it must send 0.8 too little.
    assert agent.predict(np.array([0.5, 1.3, 1.0]))[0] == pytest.approx([0.2], abs=0.1)


@pytest.mark.parametrize(
    ("agent", "env", "options"),
    [
        *((name, "Tank-v0", {}) for name in TINY),
        ("dida", "DictTank-v0", {"memory_size": 4}),
        ("ppo", "CartPole-v1", {"timesteps": 8, "n_envs": 1, "batch_size": 8}),
    ],
)
def test_a_run_resumes_opens_and_exports(tmp_path, agent, env, options):
    late = {"system_delay": "2 steps"}
    recipe = recipe_of(agent, env, options, **late)
    whole = trained(tmp_path / "whole", recipe)
    assert json.loads((tmp_path / "whole/run.json").read_text())["settings"] == late | {"observe_actions": 2}

    def interrupt(done):
        if done > 25:
            raise KeyboardInterrupt

    if env != "CartPole-v1":
        recipe.write(broken := tmp_path / "broken")
        with pytest.raises(KeyboardInterrupt):
            train(broken, interrupt, recipe=recipe)
        train(broken, recipe=recipe)
        ours, theirs = (getattr(each.model, "policy", each.model) for each in (whole, baselines.load_agent(broken)))
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=0)

    onnxruntime = pytest.importorskip("onnxruntime")
    baselines.export(tmp_path / "whole", out=tmp_path / "rig")
    session = onnxruntime.InferenceSession(tmp_path / "rig/policy.onnx")
    own = DelayAction(gym.make(env), 2, observe_actions=True)
    (observation, _), total, is_over = own.reset(seed=3), 0.0, False
    memory = {each.name: np.zeros((1, each.shape[1]), np.float32) for each in session.get_inputs()[1:]}
    while not is_over:
        command, _, *after = session.run(None, {"observation": observation[None], **memory})
        memory = dict(zip(memory, after, strict=True))
        observation, reward, *ends, _ = own.step(command[0] if own.action_space.shape else int(command.item()))
        total, is_over = total + reward, any(ends)
    assert total == pytest.approx(baselines.evaluate(whole, env, episodes=1, seed=3, **late).returns[0], rel=1e-3)
    assert "u(1) to u(2)" in (tmp_path / "rig/policy.md").read_text()


def test_the_command_line_trains_scores_and_teaches(tmp_path, capsys):
    first, second = (str(tmp_path / name) for name in ("first", "second"))
    small = ["--env", "Tank-v0", "--timesteps", "20", "--option", "net_arch=[8]", "--option", "anneal=true"]
    assert main(["train", "sac", *small, "--out", first]) == 0
    assert (
        main(["train", "dida", *small, "--system-delay", "0.2", "--option", f"teacher={first}", "--out", second]) == 0
    )
    assert main(["train", "--resume", second, "--timesteps", "30"]) == 0
    assert main(["evaluate", second]) == 0
    assert "is reproduced" in capsys.readouterr().out
    assert main(["export", second, "--out", str(tmp_path / "rig")]) == 0
    assert main(["train", "--config", f"{first}/settings.json", "--out", str(tmp_path / "again")]) == 0
    assert Recipe.read(tmp_path / "again") == Recipe.read(tmp_path / "first")
    assert main(["train", "--resume", second, "--system-delay", "0.3"]) != 0
    assert "only timesteps may change" in capsys.readouterr().err


def test_an_agent_keeps_its_observation_under_another_delay(tmp_path):
    agent = trained(tmp_path, recipe_of("bpql", **LATE))
    with pytest.warns(UserWarning, match="system_delay: 2 steps -> 4 steps"):
        played = baselines.evaluate(agent, "Tank-v0", system_delay="4 steps", episodes=1, record=True)
    assert played.trajectories["observation"][0, 0, 1:].tolist() == [1, 1]
    with pytest.raises(InputError, match="trained in Tank-v0"):
        baselines.evaluate(agent)
    assert recipe_of("sac-measured", **LATE).ground.spaces[0].shape == (1,)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sweep_trains_anew_for_another_teacher_and_warns_of_a_useless_one(tmp_path):
    def swept(teacher):
        options = {"dida": TINY["dida"] | {"teacher": teacher, "timesteps": 100, "learning_rate": 0.1}}
        common = {"episodes": 3, "out": tmp_path, "overwrite": True, "vary": {"system_delay": [0.1]}}
        result = baselines.compare(["dida"], "Tank-v0", options=options, **common)
        assert not result.failures
        return str(result), len(list(tmp_path.glob("runs/dida-*")))

    # One run has the delay, and one has not.
    assert [swept(deadbeat)[1], swept(deadbeat)[1]] == [2, 2]
    said, runs = swept(pump)
    assert runs == 4 and "no better than a random policy" in said
    assert (tmp_path / "learning.csv").read_text().splitlines()[0].endswith("timesteps,return")


def test_make_vec_env_delays_as_the_wrapper_does():
    ours = baselines.make_vec_env("Pendulum-v1", 2, seed=4, system_delay="2 steps", observe_actions=True)
    theirs = DummyVecEnv([lambda: DelayAction(gym.make("Pendulum-v1"), 2, observe_actions=True)] * 2)
    theirs.seed(4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for action in np.random.default_rng(0).uniform(-2, 2, (5, 2, 1)):
        np.testing.assert_array_equal(ours.step(action)[0], theirs.step(action)[0])


def test_make_vec_env_reveals_the_undelayed_observation():
    ours = baselines.make_vec_env("Pendulum-v1", seed=4, measurement_delay="2 steps", reveal=True)
    bare = gym.make("Pendulum-v1")
    ours.reset(), bare.reset(seed=4)
    info = ours.step(np.ones((1, 1)))[3][0]
    np.testing.assert_allclose(info["undelayed_observation"], bare.step(np.ones(1))[0], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_environment_has_its_own_teacher(tmp_path):
    envs = ["Pendulum-v1", "MountainCarContinuous-v0"]
    for env in envs:
        PPO("MlpPolicy", env).save(tmp_path / f"{env}.zip")
    options = {"dida": TINY["dida"] | {"teacher": f"{tmp_path}/{{env}}.zip", "timesteps": 20}}
    common = {"episodes": 2, "duration": "5 steps", "system_delay": "1 steps", "jobs": 1}
    assert not baselines.compare(["dida"], envs, options=options, **common).failures


def test_mujoco_has_the_papers_presets():
    recipe = Recipe.of("bpql", task_in("Hopper-v5", {"system_delay": "3 steps"})[0], 0, {})
    assert (recipe.chosen.learning_rate, recipe.chosen.timesteps) == (3e-4, 1_000_000)
    assert new_trainee(recipe, for_training=False).adapter.size == 11 + 3 * 3
    assert recipe.ground.truth_size == 11


@pytest.mark.parametrize(
    ("agent", "env", "options", "message"),
    [
        ("apg", "Tank-v0", {}, "apg needs the plant's equations"),
        ("sac-residual", "Tank-v0", {}, "needs the plant's equations"),
        ("sac", "Tank-v0", {"history": 3}, "history=3"),
        ("sac", "CartPole-v1", {}, "cannot act in the Discrete"),
        ("sac", Tank(), {}, "register env"),
        ("dida", "Tank-v0", {"teacher": None}, "needs the option teacher"),
        ("dida", "Tank-v0", {"teacher": "nowhere.zip"}, "no such file"),
        ("dida", "Tank-v0", {"teacher": lambda x: np.zeros(3)}, "the teacher must play Tank-v0"),
        ("dida", "DelayedDoubleIntegrator-v0", {}, "whose model gives the teacher"),
    ],
)
def test_what_cannot_train_is_refused_with_the_reason(agent, env, options, message):
    with pytest.raises(InputError, match=message):
        recipe_of(agent, env, options)
