"""`DifferentiableEnv` against the ordinary vector environment and its central differences, and as users call it."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.error import ResetNeeded
from helpers import COLUMN, ENV, EVERYTHING, V2

import baselines
from baselines import DifferentiableEnv
from baselines.learning.gradients import outputs
from baselines.tasks.seeds import REPORTING
from delay_gym import InputError, Plant


def cart(x, eta, t, friction):
    return [x[1], eta[0] * (1 + 0.3 * np.sin(t)) - friction * np.tanh(5 * x[1]) + 0.2 * eta[0] ** 2]


CART = Plant(cart, states=2, output=lambda x: [np.sinh(x[0])], parameters={"friction": 0.5})
LOAD = {"kind": "step", "size": (0.3, 1), "start": (0.2, 0.7)}
LOSSY = {"jitter": 0.4, "loss": 0.3}
COLUMN_TASK = {"plant": COLUMN, "sample_period": 0.8, "duration": 12, "measurement_delay": {"per_output": [0.3, 1.6]}}
LIMITS = {"rate_limit": 21, "deadband": 0.45, "move_weight": 0.1, "output_range": (-0.3, 0.4), "violation_weight": 3}
TASKS = {
    "plain": (ENV, {}),
    "no delay": (ENV, {"system_delay": 0, "computation_delay": 0, "actuator_rate": np.inf}),
    "everything": (ENV, EVERYTHING | {"reveal": True}),
    "true values": (ENV, EVERYTHING | {"observation": "state"}),
    "measured": (ENV, {"observation": "measured", "latency_trace": [0.1, 0.32, 0.05], "command_range": (-2, 6)}),
    "wrong model": (ENV, {"nominal": {"system_delay": 0.43, "actuator_rate": 2}, "measurement_delay": 0.2}),
    "terminated": (ENV, {"max_error": 0.6, "measurement_delay": 0.13}),
    "beyond the forfeit": (ENV, {"max_error": 0.1, "gain": 30, "system_delay": 0, "command_weight": 0}),
    "pendulum": ("DelayedPendulum-v0", {"duration": 0.6, "jitter": 0.05}),
    "quadrotor": ("DelayedQuadrotor-v0", {"sensor": "outputs", "parameters": {"mass": (0.8, 1.2)}, "duration": 0.3}),
    "cart": (V2, {"plant": CART, "parameters": {"friction": (0, 1)}, "disturbance": LOAD}),
    "column": (V2, COLUMN_TASK | {"system_delay": {"per_input": [0.2, (0.5, 1.5)]}}),
    "column's true values": (V2, COLUMN_TASK | {"observation": "state"}),
    "column's chunks": (V2, COLUMN_TASK | LOSSY | {"chunk": {"length": 4, "every": 2, "blend": 0.4}}),
    "chunks": (ENV, LOSSY | {"chunk": {"length": 6, "every": 2}}),
    "chunks, terminated": (ENV, {"chunk": {"length": 6, "every": 4}, "max_error": 0.6, "measurement_delay": 0.13}),
    "limits": (ENV, LIMITS | {"preview_horizon": 0.3}),
    "limits, lossy": (ENV, LIMITS | LOSSY),
    "limits, blended": (ENV, LIMITS | {"chunk": {"length": 6, "every": 2, "blend": 0.3}}),
    "column's limits": (V2, COLUMN_TASK | LIMITS | LOSSY | {"rate_limit": [2, np.inf], "chunk": {"length": 4}}),
    "blended": (ENV, {"chunk": {"length": 5, "every": 2, "starts": "arrival", "blend": 0.3}}),
    "blended, lossy": (ENV, LOSSY | {"chunk": {"length": 7, "blend": 0.5}}),
    "blended on arrival, lossy": (ENV, LOSSY | {"chunk": {"length": 5, "starts": "arrival", "blend": 0.5}}),
}


def some_actions(env, size=0.5):
    shape = env.settings.decisions, env.num_envs, *env.single_action_space.shape
    return torch.tensor(np.random.default_rng(0).uniform(-size, size, shape), requires_grad=True)


def played(env, actions):
    """Return the observations, costs and flags, each by (step, episode)."""
    return [torch.stack(each) for each in zip(*map(env.step, actions), strict=True)]


def ordinarily_played(vector, actions, seed):
    observation, done, steps = vector.reset(seed=seed)[0], np.zeros(vector.num_envs, bool), []
    for action in actions:
        new, reward, terminated, truncated, _ = vector.step(action)
        observation = np.where(done[:, None], observation, new)
        steps.append((observation, -reward * ~done, done := done | terminated | truncated))
    return [np.array(each) for each in zip(*steps, strict=True)]


def gradient(loss, actions, **more):
    return torch.autograd.grad(loss, actions, **more)[0].numpy()


@pytest.mark.parametrize("name", TASKS)
def test_values_and_gradients_are_those_of_the_vector_environment(name):
    env_id, settings = TASKS[name]
    settings = {"duration": 1.5, "reward": "quadratic", "max_error": None} | settings
    env, vector = DifferentiableEnv(env_id, 6, **settings), gym.make_vec(env_id, 6, **settings)
    actions = some_actions(env, 1.2)
    plain = actions.detach().numpy()
    env.reset(seed=3)
    observations, costs, done = played(env, actions)
    expected = ordinarily_played(vector, plain, 3)
    np.testing.assert_array_equal(observations.detach(), expected[0])
    np.testing.assert_allclose(costs.detach(), expected[1], rtol=1e-12)
    np.testing.assert_array_equal(done, expected[2])
    assert done[-2].any() == bool(settings["max_error"])
    random = np.random.default_rng(1)
    # Observations are float32, so they need the longer nudge. None may cross a limit.
    for part, (output, nudge, tolerance) in enumerate([(observations, 1e-3, 2e-3), (costs, 1e-5, 1e-4)]):
        weights = random.normal(size=output.shape)
        direction = random.uniform(-1, 1, plain.shape) * (abs(abs(plain) - 1) > nudge)
        up, down = (ordinarily_played(vector, plain + each * direction, 3)[part] for each in (nudge, -nudge))
        differences = ((up.astype(float) - down) / (2 * nudge) * weights).swapaxes(0, 1).reshape(6, -1).sum(axis=1)
        with warnings.catch_warnings(action="error"):
            found = gradient((output * torch.tensor(weights)).sum(), actions, retain_graph=True)
        slopes = (found * direction).swapaxes(0, 1).reshape(6, -1).sum(axis=1)
        np.testing.assert_allclose(slopes, differences, rtol=tolerance, atol=tolerance * np.median(abs(differences)))


@pytest.mark.parametrize("settings", [{"scenario": "field"}, {"max_error": 0.6, "chunk": {"length": 4, "every": 3}}])
def test_the_costs_add_up_to_those_of_evaluate(settings):
    env = DifferentiableEnv(ENV, 4, duration=2, **settings)
    action = np.full((4, *env.single_action_space.shape), 0.25, np.float32)
    env.reset(seed=REPORTING)
    costs = played(env, [action] * env.settings.decisions)[1]
    reported = baselines.evaluate(lambda observation: action[0], episodes=4, duration=2, **settings)
    np.testing.assert_allclose(env.settings.period * costs.sum(0), reported.cost, rtol=1e-12)


def test_seeds_follow_the_vector_environments():
    env, vector = DifferentiableEnv(ENV, 3), gym.make_vec(ENV, 3)
    assert not torch.equal(env.reset(), DifferentiableEnv(ENV, 3).reset())
    for seed in (5, None, None, [9, 2, 4], None):
        np.testing.assert_array_equal(env.reset(seed=seed), vector.reset(seed=seed)[0])
    for seed in (-1, 0.5, [1, 2]):
        with pytest.raises(InputError, match="seed"):
            env.reset(seed=seed)


@pytest.fixture(
    params=[{}, {"chunk": {"length": 4, "every": 2, "blend": 0.3}, "duration": 2.4}], ids=["plain", "chunks"]
)
def env(request):
    env = DifferentiableEnv(ENV, 3, **EVERYTHING | {"duration": 1.2} | request.param)
    env.reset(seed=0)
    return env


def loss_of(env, actions):
    observations, costs, _ = played(env, actions)
    return observations.square().sum() + costs.sum()


def test_passes_in_the_middle_and_after_a_reset_add_up_to_the_whole(env):
    actions = some_actions(env)
    whole = gradient(loss_of(env, actions), actions)
    env.reset(seed=0)
    early = loss_of(env, actions[:7])
    first = gradient(early, actions, retain_graph=True)
    late = loss_of(env, actions[7:])
    env.reset(seed=50)
    loss_of(env, actions).backward()
    np.testing.assert_allclose(first + gradient(late, actions, retain_graph=True), whole, rtol=1e-9, atol=1e-12)
    np.testing.assert_array_equal(gradient(early, actions), first)


@pytest.mark.parametrize("cut", ["detach", "no_grad", "inference_mode", "constants"])
def test_a_truncated_gradient_is_the_end_of_the_whole(env, cut):
    actions = some_actions(env)
    whole = gradient(loss_of(env, actions), actions)
    env.reset(seed=0)
    if cut == "detach":
        observations, costs, _ = played(env, actions[:5])
        costs.sum().backward()
        assert torch.equal(env.detach(), observations[-1])
    elif cut == "constants":
        played(env, actions[:5].tolist())
    else:
        with getattr(torch, cut)():
            assert not loss_of(env, actions[:5]).requires_grad
    found = gradient(loss_of(env, actions[5:]), actions)
    assert not found[:5].any()
    np.testing.assert_allclose(found[5:], whole[5:], rtol=1e-9, atol=1e-12)


def test_a_gradient_passes_through_steps_with_constant_actions(env):
    actions = some_actions(env)
    whole = gradient(loss_of(env, actions), actions)
    env.reset(seed=0)
    found = gradient(loss_of(env, [actions[0], *actions[1:].detach().numpy()]), actions)
    np.testing.assert_array_equal(found[0], whole[0])


def test_a_freed_graph_and_second_derivatives_are_refused(env):
    actions = some_actions(env)
    loss = loss_of(env, actions[:5])
    with pytest.raises(InputError, match="second derivatives"):
        torch.autograd.grad(loss, actions, create_graph=True)
    loss.backward()
    with pytest.raises(InputError, match=r"env\.detach\(\)"):
        loss_of(env, actions[5:]).backward()


def test_float32_actions_bad_ones_and_changes_in_place_leave_the_gradient(env):
    actions = some_actions(env).float()
    exact = actions.double()
    whole = gradient(loss_of(env, exact), exact)
    env.reset(seed=0)
    loss = 0.0
    for action in actions:
        for bad in (action * np.nan, action * np.inf, action[:2], action > 0, "up"):
            with pytest.raises(InputError, match="action"):
                env.step(bad)
        sent = action.double()
        observation, cost, done = env.step(sent)
        loss = loss + observation.clone().square().sum() + cost.sum()
        for each in (sent, observation, cost, done):
            each.zero_()
    np.testing.assert_allclose(gradient(loss, actions), whole, rtol=1e-6)
    with pytest.raises(ResetNeeded):
        env.step(actions[0])
    with pytest.raises(ResetNeeded):
        DifferentiableEnv().step(torch.zeros(1, 1))


def test_a_setting_without_a_derivative_is_refused(monkeypatch):
    with pytest.raises(InputError, match="observation='predicted'"):
        DifferentiableEnv(ENV, 2, observation="predicted")
    monkeypatch.setattr(outputs, "_FOLLOWED", outputs._FOLLOWED - {"gain"})
    DifferentiableEnv(ENV, 2)
    with pytest.raises(InputError, match="gain=2"):
        DifferentiableEnv(ENV, 2, gain=2)


@pytest.mark.filterwarnings("ignore:.*misleads the controllers")
def test_a_plant_without_a_slope_is_named():
    stepped = Plant(cart, states=2, output=lambda x: [np.floor(10 * x[0])], parameters={"friction": 0.5})
    with pytest.warns(UserWarning, match="no gradient passes"):
        DifferentiableEnv(V2, 2, plant=stepped)
    sticking = Plant(lambda x, eta, t: [x[1], eta[0] - 2 * np.sign(x[1])], states=2)
    env = DifferentiableEnv(V2, 2, plant=sticking, duration=1.5)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="dynamics has no slope"):
        loss_of(env, some_actions(env, 0.2)).backward()
