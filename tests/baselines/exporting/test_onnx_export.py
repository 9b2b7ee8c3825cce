"""Each file is played in closed loop by onnxruntime alone, and must cost what its agent does."""

import importlib.util
import re

import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from helpers import DATA, make
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import baselines
from baselines.cli import main
from baselines.learning.agent import Agent, new_trainee
from baselines.learning.recipe import Recipe
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError
from delay_gym.env import DelayEnv

SHORT = {"duration": 3, "command_range": (-1, 3), "max_error": None}

RIG = {
    "plant": {"num": [2], "den": [3, 1]},
    "system_delay": 0.33,
    "measurement_delay": 0.05,
    "reference": {"kind": "step", "initial": 1, "final": 2},
}


def stirred(network):
    """An untrained network acts near 0, whatever it is shown."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for weights in network.parameters():
            weights.add_(torch.randn(weights.shape, generator=generator) * 0.7 / weights.shape[-1] ** 0.5)


def agent_of(name, env="DelayedDoubleIntegrator-v0", options=None, **settings):
    recipe = Recipe.of(name, PlantTask(env, settings), 0, {"timesteps": 64, **(options or {})})
    trainee = new_trainee(recipe, for_training=False)
    stirred(getattr(trainee.model, "policy", trainee.model))
    return Agent(recipe, trainee)


def costs_through(file, settings, extended=lambda observations, infos: observations):
    session = onnxruntime.InferenceSession(file)
    envs = [DelayEnv(**settings.given()) for _ in range(3)]
    observations, infos = zip(*(env.reset(seed=seed) for seed, env in enumerate(envs)), strict=True)
    state = {each.name: np.zeros((3, each.shape[1]), np.float32) for each in session.get_inputs()[1:]}
    costs = np.zeros(3)
    for _ in range(settings.steps):
        command, action, *memory = session.run(None, {"observation": extended(np.array(observations), infos), **state})
        state = dict(zip(state, memory, strict=True))
        observations, *_, infos = zip(*map(DelayEnv.step, envs, action), strict=True)
        np.testing.assert_allclose(command, [env.simulator.command()[:, 0] for env in envs], atol=2e-6)
        costs += [settings.period * info["cost"] for info in infos]
    return costs


def check(policy, folder, env=None, **keywords):
    file, _ = baselines.export(policy, env, out=folder).files
    onnx.checker.check_model(model := onnx.load(file), full_check=True)
    for tensor in (*model.graph.input, *model.graph.output):
        batch, width = tensor.type.tensor_type.shape.dim
        assert batch.dim_param == "batch" and width.dim_value > 0
    scores = baselines.evaluate(policy, env or policy.settings, episodes=3, seed=0)
    np.testing.assert_allclose(costs_through(file, scores.settings, **keywords), scores.cost, rtol=1e-4)
    assert scores.travel.min() > 0.1


@pytest.mark.parametrize(
    ("name", "env", "settings"),
    [
        ("ppo-history", "DelayedPlant-v2", RIG | SHORT),
        ("sac-history", "DelayedPlant-v2", RIG | SHORT),
        ("dida-history", "DelayedPendulum-v0", {"duration": 3, "max_error": None}),
        ("bpql", "DelayedDoubleIntegrator-v0", SHORT),
    ],
)
def test_our_learners(name, env, settings, tmp_path):
    check(agent_of(name, env, **settings), tmp_path)


def test_the_measurement_is_asked_for_where_the_target_is_not_linear(tmp_path):
    def extended(observations, infos):
        return np.hstack([observations, [info["state"][:6] for info in infos]], dtype=np.float32)

    agent = agent_of("dida", "DelayedQuadrotor-v0", {"changes": 1}, duration=1, max_error=None)
    check(agent, tmp_path, extended=extended)
    assert "| `measurement` |" in (tmp_path / "policy.md").read_text(encoding="utf-8")


def normalised_and_stacked():
    env = VecFrameStack(VecNormalize(DummyVecEnv([lambda: make(**SHORT)]), clip_obs=1.5), 3)
    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, policy_kwargs={"net_arch": [8]}, seed=0).learn(
        32
    )


def behind_gymnasiums_wrappers():
    env = gym.wrappers.FrameStackObservation(gym.wrappers.NormalizeObservation(make(**SHORT)), 2)
    env = gym.wrappers.RescaleAction(env, np.float32(0), np.float32(10))
    return SAC("MlpPolicy", env, buffer_size=50, policy_kwargs={"net_arch": [8]}, seed=0).learn(30)


def recurrent():
    lstm = {"lstm_hidden_size": 5, "n_lstm_layers": 2}
    return RecurrentPPO("MlpLstmPolicy", make(**SHORT), policy_kwargs={"net_arch": [8], **lstm}, seed=0)


@pytest.mark.parametrize("made", [normalised_and_stacked, behind_gymnasiums_wrappers, recurrent])
def test_models_of_stable_baselines3(made, tmp_path):
    model = made()
    stirred(model.policy)
    check(model, tmp_path, make(**SHORT))


def test_the_note_leaves_a_rate_limit_to_the_rig(tmp_path):
    agent = agent_of("td3", rate_limit=0.01, preview_horizon=0.3, **SHORT)
    text = baselines.export(agent, out=tmp_path).files[1].read_text(encoding="utf-8")
    assert "within 0.001 of the last" in text and "next 3 samples" in text


def test_the_note_is_enough_to_build_the_observation(tmp_path):
    agent = agent_of("td3", "DelayedPlant-v2", **RIG | SHORT | {"measurement_delay": 0})
    text = baselines.export(agent, out=tmp_path).files[1].read_text(encoding="utf-8")
    assert "every 0.1 s" in text and "0.355 s after its sample" in text
    trim = float(re.search(r"before the start are ([\d.]+)\.", text)[1])
    shown = int(re.search(r"u\(1\) to u\((\d+)\)", text)[1])
    terms = re.findall(r"([\d.e-]+)·(?:a|u\((\d+)\))", text)
    env = DelayEnv(**agent.settings.given())
    observation, info = env.reset(seed=0)
    commands, actuator = [trim] * 10, trim
    for action in np.linspace(-1, 1, 9):
        reference = [1, 0, 0, 0]
        built = [info["output"][0] - 1, *reference, *reference, *commands[:shown], actuator]
        np.testing.assert_allclose(observation, built, atol=1e-6)
        observation, *_, info = env.step([action])
        commands.insert(0, 1 + 2 * action)
        actuator = sum(float(weight) * (commands[int(age) - 1] if age else actuator) for weight, age in terms)


def test_refuses_what_it_cannot_repeat(tmp_path, monkeypatch):
    class Halving(TD3):
        def predict(self, *arguments, **keywords):
            return super().predict(*arguments, **keywords)[0] / 2, None

    env = make(**SHORT)
    doubled = gym.wrappers.TransformObservation(env, lambda seen: 2 * seen, env.observation_space)
    for policy, message in [
        (agent_of("ppo-residual", options={"residual_options": {}}, **SHORT), "nearest is ppo-history"),
        (lambda observation: observation[..., :1], "policy=function cannot be exported"),
        (PPO("MlpPolicy", doubled, policy_kwargs={"net_arch": [8]}), "TransformObservation cannot be exported"),
        (
            Halving("MlpPolicy", env, buffer_size=1, policy_kwargs={"net_arch": [8]}, seed=0),
            "would not act as the policy does",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            baselines.export(policy, env, out=tmp_path / "out")
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install 'delay-gym\[onnx\]'"):
        baselines.export("runs/any", out=tmp_path / "out")

    class Relay:
        def predict(self, observation, **_):
            return -np.sign(observation[..., :1]), None

    with pytest.raises(InputError, match="policy=Relay cannot be exported, since its own Python code"):
        baselines.export(Relay(), env, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_command_exports_a_released_run_and_keeps_another_file(cli, tmp_path):
    code, result, _ = cli("export --out deploy --json", DATA / "release_2" / "dida")
    assert (code, result) == (0, {"files": ["deploy/policy.onnx", "deploy/policy.md"]})
    before = (tmp_path / "deploy" / "policy.onnx").read_bytes()
    code, _, errors = cli("export --out deploy", DATA / "release_2" / "ppo")
    assert (code, (tmp_path / "deploy" / "policy.onnx").read_bytes()) == (2, before)
    assert "--overwrite" in errors


def test_a_model_is_not_exported_for_other_settings_without_a_word(tmp_path, capsys):
    model = PPO("MlpPolicy", gym.wrappers.NormalizeReward(make(max_command=2)), seed=0)
    with pytest.warns(UserWarning, match="max_command: 2.0 -> 10.0"):
        baselines.export(model, max_command=10)
    model.save(tmp_path / "model.zip")
    assert main(["export", str(tmp_path / "model.zip"), "--out", str(tmp_path / "rig")]) == 2
    assert "does not say what it was trained on" in capsys.readouterr().err


def test_apg_with_its_gains(tmp_path):
    check(agent_of("apg", options={"memory_size": 8}, **SHORT), tmp_path)
