"""Who may know what. With access="model", nothing that is tuned or trained may depend on the truth."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import COLUMN, ENV, V2

import baselines
from baselines.cli import main
from baselines.tasks.access import has_wrong_model, practice_task
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, Settings

LAG = {"num": [1], "den": [2.9, 1], "dead_time": 1.4}
ROUGH = {"plant": {"num": [1.3], "den": [1, 4, 6, 4, 1]}, "nominal": {"plant": LAG}, "reference": "step"}
TABLE = {"values": [0.1, 0.3], "probabilities": [0.5, 0.5]}
WRONG_GAIN = {"gain": 1.4, "nominal": {"gain": 1.0}, "duration": 3}
WRONG = {
    "another order": (V2, ROUGH | {"sample_period": 0.5}),
    "several paths": (V2, {"plant": COLUMN, "nominal": {"plant": COLUMN | {"dead_time": [[2, 2], [5, 4]]}}}),
    "a built-in plant": (ENV, {"nominal": {"plant": ([[0, 1], [-1, -1]], [[0], [2]])}}),
    "a parameter": (
        "DelayedQuadrotor-v0",
        {"parameters": {"inertia": (0.01, 0.02)}, "nominal": {"parameters": {"mass": 1.2}}},
    ),
    "ranges": (ENV, {"nominal": {"gain": (0.6, 1.2), "actuator_rate": (3, 9), "system_delay": (0.1, 0.5)}}),
    "a delay with jitter": (ENV, {"jitter": 0.1, "system_delay": (0.1, 0.2), "nominal": {"system_delay": 0.3}}),
    "a delay in a table": (ENV, {"system_delay": TABLE, "nominal": {"system_delay": 0.4}}),
    "a delay per input": ("DelayedQuadrotor-v0", {"nominal": {"system_delay": {"per_input": [0.02, 0.04]}}}),
}


@pytest.mark.parametrize("name", WRONG)
def test_the_model_world_is_what_controllers_believe(name):
    task = PlantTask(*WRONG[name])
    believed, world = task.settings().nominal_model, practice_task(task, "model").settings()
    assert has_wrong_model(task)
    assert not world.nominal
    assert world.plant.states == believed.plant.states
    assert world.true_plant.parameters == believed.plant.parameters
    for part in (
        "delay",
        "path_delays",
        "gain",
        "actuator_rate",
        "limits",
        "error_weights",
        "command_weight",
        "period",
    ):
        np.testing.assert_allclose(getattr(world.true_model, part), getattr(believed, part), err_msg=part)
    assert world.true_model.uncertainty.parameters == believed.uncertainty.parameters
    assert (world.duration, world.max_error) == (task.settings().duration, task.settings().max_error)


@pytest.mark.parametrize(
    "nominal", [{}, {"gain": 1.0}, {"system_delay": 0.2, "actuator_rate": 5}, {"plant": "double_integrator"}]
)
def test_a_nominal_that_is_the_truth_is_not_wrong(nominal):
    assert not has_wrong_model(PlantTask(settings={"nominal": nominal}))


def test_ranges_in_nominal_are_believed_as_the_same_true_ranges_are():
    ranges = {"gain": (0.6, 1.2), "actuator_rate": (3, 9), "system_delay": (0.1, 0.5)}
    assert Settings(nominal=ranges, gain=1.1).nominal_model == Settings(**ranges).nominal_model
    mass = {"plant": "quadrotor", "nominal": {"parameters": {"mass": (0.8, 1.4)}}}
    believed = Settings(**mass).nominal_model
    assert believed.plant.parameters["mass"] == pytest.approx(1.1)
    assert believed.uncertainty.parameters == {"mass": (0.8, 1.4)}


@pytest.mark.usefixtures("brief_tuning")
def test_tuning_plays_the_world_that_it_is_given():
    def tuned(**settings):
        return baselines.tune("pd", episodes=4, **{"duration": 3} | settings)

    assert tuned(**WRONG_GAIN, access="model") == tuned(gain=1.0)
    assert tuned(**WRONG_GAIN, access="truth") == tuned(gain=1.4)
    assert tuned(**WRONG_GAIN) not in (tuned(gain=1.0), tuned(gain=1.4))


@pytest.mark.usefixtures("brief_tuning")
@pytest.mark.parametrize(("access", "gain"), [("model", 1.0), ("truth", 1.4), (None, 1.4)])
def test_users_get_the_same_world_and_all_are_scored_on_the_truth(access, gain):
    seen = set()

    def law(k):
        return lambda observation: np.clip(-k * observation[..., :1] - 0.3 * observation[..., 1:2], -1, 1)

    def train(env_id, settings, seed):
        seen.add(gym.make(env_id, **settings).unwrapped.settings.gain)
        return law(0.2)

    def make(env, k):
        seen.add(env.unwrapped.settings.gain)
        return law(k)

    policies = {"learnt": baselines.Learner(train), "tuned": baselines.Tunable(make, k=0.2), "lqr": "lqr"}
    result = baselines.compare(policies, episodes=3, access=access, **WRONG_GAIN)
    costs = {row["policy"]: row["cost"] for row in result.summary}
    told = WRONG_GAIN | ({"nominal": {}} if access == "truth" else {})
    assert seen == {gain}
    assert costs["learnt"] == pytest.approx(baselines.evaluate(law(0.2), episodes=3, **WRONG_GAIN).cost.mean())
    assert costs["lqr"] == pytest.approx(baselines.evaluate("lqr", episodes=3, **told).cost.mean())
    assert ("uneven" in result.verdict and "access" in result.verdict) == (access is None)
    rows = {row["policy"]: row for row in result.summary}
    assert rows["learnt"]["practice"] == rows["tuned"]["practice"] == (access or "truth")
    assert (rows["lqr"]["model"], rows["lqr"]["practice"]) == ("true" if access == "truth" else "nominal", "none")
    assert rows["tuned"]["model"] == {"model": "nominal", "truth": "true", None: None}[access]
    assert rows["tuned"]["tuning_episodes"] > rows["lqr"]["tuning_episodes"] == 0


def test_a_ready_made_policy_may_make_it_uneven():
    def verdict(**settings):
        return baselines.compare({"mine": lambda o: np.zeros(1), "lqr": "lqr"}, episodes=2, **settings).verdict

    assert "may be uneven" in verdict(**WRONG_GAIN, access="model")
    assert "uneven" not in verdict(**WRONG_GAIN, access="truth") + verdict(duration=3)


def test_a_run_trains_on_the_model_and_is_scored_on_the_truth(tmp_path, capsys):
    def trained(name, *flags):
        short = ["apg", "--timesteps", "1000", "--option", "n_envs=4", "--option", "memory_size=4", "--duration", "3"]
        assert main(["train", *short, *flags, "--out", str(tmp_path / name)]) == 0
        return baselines.load_agent(tmp_path / name)

    wrong = "--gain", "1.4", "--nominal", '{"gain": 1}'
    agent, plain = trained("model", *wrong, "--access", "model"), trained("plain")
    for own, other in zip(agent.model.parameters(), plain.model.parameters(), strict=True):
        np.testing.assert_array_equal(own.detach(), other.detach())
    logged = json.loads((tmp_path / "model" / "score.json").read_text())["cost"]
    with pytest.warns(UserWarning, match="other settings"):
        assert logged == pytest.approx(baselines.evaluate(plain, **WRONG_GAIN).cost.mean())
    capsys.readouterr()
    assert main(["evaluate", str(tmp_path / "model"), "lqr"]) == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "is reproduced" in said
    assert "uneven" not in said
    assert main(["train", "--resume", str(tmp_path / "model"), "--access", "truth"]) != 0
    assert main(["train", "--resume", str(tmp_path / "model"), "--timesteps", "1200"]) == 0
    assert baselines.load_agent(tmp_path / "model").recipe.access == "model"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"access": "both"}, "model, truth"),
        ({"access": "model", "env": "Pendulum-v1"}, "states no model"),
        ({"access": "truth", "vary": {"nominal.gain": [1, 2]}}, "drops nominal"),
        ({"access": "model", "jitter": 0.2, "nominal": {"system_delay": 0.05}}, "go below 0"),
    ],
)
def test_what_cannot_be_meant_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        baselines.compare({"mine": lambda observation: np.zeros(1)}, **arguments)
