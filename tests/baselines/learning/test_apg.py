"""The gradient through the simulation, against central differences of plain episodes; and that it learns."""

import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import COLUMN, ENV, V2
from stable_baselines3.common.logger import Logger

import baselines
from baselines.learning.agent import Agent, new_trainee
from baselines.learning.checkpoints import Progress
from baselines.learning.gain_network import Unrolled
from baselines.learning.learners.apg import Episodes
from baselines.learning.recipe import Recipe
from baselines.learning.training import train, warn_if_relapsed
from baselines.suite.frozen import SUITES
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, Plant


def cart(x, eta, t, friction):
    return [x[1], eta[0] * (1 + 0.3 * np.sin(t)) - friction * np.tanh(5 * x[1]) + 0.2 * eta[0] ** 2]


CART = Plant(cart, states=2, output=lambda x: [np.sinh(x[0])], parameters={"friction": 0.5})
LOAD = {"kind": "step", "size": (0.3, 1), "start": (0.2, 0.7)}
TASKS = {
    "field": (ENV, {"scenario": "field", "measurement_delay": 0.14, "observation": "predicted"}),
    "quadrotor": ("DelayedQuadrotor-v0", {"sensor": "outputs", "parameters": {"mass": (0.8, 1.2)}, "duration": 0.4}),
    "cart": (V2, {"plant": CART, "parameters": {"friction": (0, 1)}, "disturbance": LOAD, "reveal": True}),
    "column": (
        V2,
        {"plant": COLUMN, "sample_period": 0.8, "duration": 16, "measurement_delay": {"per_output": [0.3, 1.6]}},
    ),
    "chunks": (ENV, {"chunk": {"length": 6, "every": 2}, "jitter": 0.2, "loss": 0.2, "duration": 1.5}),
    "blended": (ENV, {"chunk": {"length": 5, "every": 2, "starts": "arrival", "blend": 0.3}}),
}


@pytest.mark.parametrize("options", [{}, {"net_arch": [5, 3]}, {"net_arch": [6], "activation": "relu"}])
def test_the_unrolled_network_agrees_with_autograd(options):
    task = PlantTask(settings={"chunk": {"length": 3}})
    trainee = new_trainee(Recipe.of("apg", task, 0, {"memory_size": 7} | options), for_training=False)
    network, generator = trainee.model, torch.manual_seed(0)
    network.scaled.fit(np.random.default_rng(0).normal(1, 2, (9, len(network.used))))
    # Some are beyond the clamp, and some where the steep tanh still slopes.
    sizes = 10 ** torch.empty(6, 4, trainee.adapter.size).uniform_(-2, 2.5, generator=generator)
    features = (torch.randn(sizes.shape, generator=generator) * sizes).requires_grad_()
    weights = torch.randn(6, 4, 3, generator=generator)
    memory, actions = torch.zeros(4, 7), []
    for each in features:
        action, memory = network(each, memory)
        actions.append(action)
    expected = torch.autograd.grad((torch.stack(actions) * weights).sum(), [features, *network.parameters()])

    unrolled = Unrolled(network, 4)
    played = [unrolled.forward(each) for each in features.detach().numpy()]
    by_features = [unrolled.back(each) for each in weights.numpy()[::-1]][::-1]
    np.testing.assert_allclose(played, torch.stack(actions).detach(), atol=1e-5)
    for ours, autograds in zip([by_features, *(each.grad for each in network.parameters())], expected, strict=True):
        np.testing.assert_allclose(ours, autograds, atol=1e-4 * float(autograds.abs().max()))


@pytest.mark.parametrize("name", TASKS)
def test_the_gradient_is_that_of_central_differences(name):
    env_id, given = TASKS[name]
    recipe = Recipe.of("apg", PlantTask(env_id, {"duration": 1.6} | given), 0, {"memory_size": 4})
    trainee = new_trainee(recipe, for_training=False)
    agent = Agent(recipe, trainee)
    weights = torch.nn.utils.parameters_to_vector(agent.model.parameters()).detach()
    env = gym.make(env_id, **agent.settings.given())

    def loss(change):
        torch.nn.utils.vector_to_parameters(weights + change, agent.model.parameters())
        logs = 0.0
        for seed in range(3):
            observation, state, cost = env.reset(seed=seed)[0], None, 0.0
            for _ in range(agent.settings.decisions):
                action, state = agent.predict(observation, state)
                observation, *_, info = env.step(action)
                cost += info["cost"]
            logs += np.log(cost)
        return logs

    Episodes(agent.settings, trainee.adapter, 3, np.inf).descend(agent.model, range(3), agent.settings.decisions)
    gradient = torch.cat([each.grad.ravel() for each in agent.model.parameters()])
    for direction in (gradient.sign(), gradient * torch.rand(len(weights), generator=torch.manual_seed(0))):
        change = 1e-3 * direction / direction.norm()
        assert (loss(change) - loss(-change)) / 2 == pytest.approx(float(gradient @ change), rel=2e-3)


def test_it_soon_beats_the_papers_predictor(tmp_path):
    task = {"duration": 4}
    Recipe.of("apg", PlantTask(settings=task), 0, {"timesteps": 200_000, "n_envs": 32}).write(tmp_path)
    train(tmp_path)
    learned, paper = (
        baselines.evaluate(each, episodes=20, **task) for each in (baselines.load_agent(tmp_path), "predictive")
    )
    assert learned.cost.mean() < 0.8 * paper.cost.mean()


@pytest.mark.parametrize(
    "settings", [{}, {"chunk": {"length": 12, "every": 3}}, {"scenario": "uncertain", "reveal": True}]
)
def test_it_pays_for_the_weights_that_it_has(settings):
    recipe = Recipe.of("apg", PlantTask(settings=settings), 0, {})
    trainee = new_trainee(recipe, for_training=False)
    weights = sum(each.numel() for each in trainee.model.parameters() if each.ndim == 2)
    gains = trainee.model.gains[-1].out_features
    assert Agent(recipe, trainee).operations == trainee.adapter.operations + weights + gains


def test_one_that_is_too_slow_is_told_a_width_that_fits():
    task = PlantTask(settings={"computation_delay": {"operation_time": 1e-5}})
    with pytest.raises(InputError, match=r"memory_size=\d+ would fit") as refusal:
        Recipe.of("apg", task, 0, {})
    width = int(re.search(r"memory_size=(\d+)", str(refusal.value))[1])
    assert Recipe.of("apg", task, 0, {"memory_size": width}).settings_in(task).computation_time <= 0.1
    with pytest.raises(InputError):
        Recipe.of("apg", task, 0, {"memory_size": width + 1})


def test_a_batch_size_is_refused():
    with pytest.raises(InputError, match="n_envs"):
        Recipe.of("apg", PlantTask(), 0, {"batch_size": 256})


def test_it_swings_a_pendulum_up_and_holds_it(tmp_path):
    task = PlantTask(SUITES["v2"].tasks["swing-up"].env, SUITES["v2"].tasks["swing-up"].settings)
    Recipe.of("apg", task, 2, {"timesteps": 1_000_000, "n_envs": 64}).write(tmp_path)
    train(tmp_path)
    assert np.median(baselines.evaluate(baselines.load_agent(tmp_path), task, episodes=40).rmse) < 0.05


@pytest.mark.parametrize("chunk", [None, {"length": 3}])
def test_it_starts_from_the_command_that_holds_the_reference(chunk):
    # The gain is 2, so 60 takes a command of 30, which is action -0.4.
    step = {"kind": "step", "initial": 40, "final": 60, "start": 20}
    heater = {"plant": {"num": [2], "den": [120, 1]}, "command_range": (0, 100), "reference": step, "chunk": chunk}
    recipe = Recipe.of("apg", PlantTask(V2, heater), 0, {})
    fresh, started = (new_trainee(recipe, for_training=training) for training in (False, True))
    features = np.random.default_rng(0).normal(0, 0.01, (5, fresh.adapter.size))
    before, after = (each.act(features, None, None, True)[0] for each in (fresh, started))
    np.testing.assert_allclose(after - before, -0.4, atol=1e-6)


def test_short_episodes_have_no_end_that_could_be_counted_to(monkeypatch, tmp_path):
    lengths, descend = [], Episodes.descend
    monkeypatch.setattr(Episodes, "descend", lambda *given: lengths.append(given[-1]) or descend(*given))
    Recipe.of("apg", PlantTask(), 0, {"timesteps": 8000, "n_envs": 1, "memory_size": 2}).write(tmp_path)
    train(tmp_path)
    begun = np.cumsum(lengths) - lengths
    short = np.array(lengths)[(begun > 0.15 * 8000) & (begun < 0.8 * 8000)]
    assert short.mean() == pytest.approx(60, rel=0.1) and short.max() > 150
    assert np.bincount(short).max() < 0.1 * len(short) and lengths[-1] == 200


@pytest.mark.parametrize(
    ("den", "delay", "options", "rate"),
    [
        ([1, 1, 0], 0.2, {}, 0.01),
        ([1, 1, 0], 2.3, {}, 0.01 / 8),
        ([1, 1, 0], 2.3, {"slower_under_delay": False}, 0.01),
        ([1, 1, 1], 2.3, {}, 0.01),
    ],
)
def test_a_long_delay_lowers_the_rate_if_the_plant_needs_feedback(den, delay, options, rate):
    settings = {"plant": {"num": [1], "den": den}, "system_delay": delay, "sample_period": 0.1, "duration": 5}
    options = options | {"warm_up": 0, "n_envs": 2, "memory_size": 2}
    trainee = new_trainee(Recipe.of("apg", PlantTask(V2, settings), 0, options), for_training=True)
    trainee.train(0, 1, lambda steps: None, Logger(None, []))
    assert trainee.parts["optimiser"].param_groups[0]["lr"] == pytest.approx(rate)


@pytest.mark.filterwarnings("error")
def test_a_training_that_loses_what_it_had_learned_is_told():
    def progress(*costs):
        return Progress(tuple({"timesteps": 1000 * k, "cost": cost} for k, cost in enumerate(costs, 1)))

    warn_if_relapsed(progress(9, 0.5, 3, 0.6))
    with pytest.warns(UserWarning, match=r"ended at 3, and was 0\.5 after 2,000 steps"):
        warn_if_relapsed(progress(9, 0.5, 3))
