import dataclasses
import hashlib
import json
import shutil

import pytest
from helpers import DATA

import baselines
from baselines.learning import learners, presets
from baselines.learning.recipe import Recipe
from baselines.learning.training import train
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError

PPO = {"timesteps": 32, "n_envs": 2, "n_steps": 16, "batch_size": 32, "n_epochs": 1}
OFF_POLICY = {"timesteps": 20, "n_envs": 2, "learning_starts": 8, "batch_size": 4, "buffer_size": 40}


def trained(folder, agent, options):
    Recipe.of(agent, PlantTask(settings={"duration": 0.5}), 0, options).write(folder)
    train(folder)
    return baselines.load_agent(folder).model


@pytest.mark.parametrize(
    ("agent", "digest"),
    [
        ("ppo", "dc52033e9cb6"),
        ("ppo-history", "b2e71cf21ce1"),
        ("ppo-residual", "469d3b221284"),
        ("sac", "90187920eac9"),
        ("td3", "5479349786f3"),
        ("dida", "afc45462594f"),
        ("bpql", "1b11fa1c0806"),
        ("apg", "33e43ddfe20e"),
    ],
)
def test_presets_are_stored_as_in_their_releases(agent, digest):
    # A sweep finds its runs by a hash of these. The digests were taken with the release that had each first.
    stored = json.dumps([presets.hyperparameters(agent, {}, generation) for generation in (1, 2)], sort_keys=True)
    assert hashlib.sha256(stored.encode()).hexdigest()[:12] == digest


def test_a_new_field_needs_only_its_declaration():
    preset = learners.find_learner("sac").preset

    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Extended(type(preset)):
        train_freq: int = 1
        use_expln: bool = False

    extended = Extended(**vars(preset))
    assert extended.stored() == preset.stored()
    stored = extended.with_options({"train_freq": 5.0, "use_expln": True}).stored()
    assert json.dumps([stored["train_freq"], stored["use_expln"]]) == "[5, true]"
    for name, value in [("train_freq", 2.5), ("train_freq", True), ("use_expln", 1)]:
        with pytest.raises(InputError, match=f"{name}={value}"):
            extended.with_options({name: value})


@pytest.mark.parametrize(
    ("agent", "options", "message"),
    [
        ("sac", {"n_critics": 0}, "n_critics=0 .* whole number from 1 to 100"),
        ("ppo", {"use_sde": "yes"}, "true or false"),
        ("ppo", {"n_critics": 3}, "unknown ppo option"),
        ("td3", {"use_sde": True}, "unknown td3 option"),
        ("ppo", {"ent_coef": "auto"}, "ent_coef='auto' .* a number"),
        ("sac", {"ent_coef": "often"}, "ent_coef='often' .*auto"),
        ("sac", {"ent_coef": -1}, "ent_coef=-1 .* from 0 to 1000"),
        ("ppo", {"gamma": 2}, "gamma=2 .* from 0 to 1"),
        ("ppo", {"learning_rate": None}, "learning_rate=None"),
        ("ppo", {"n_steps": 100_000}, "divided by n_envs"),
        ("bpql", {"critic_arch": [8, 0]}, "critic_arch=0"),
        ("dida", {"activation": "gelu"}, "one of tanh, relu"),
        ("dida", {"teacher_options": 3}, "teacher_options=3 .* a dict"),
        ("dida", {"history": 2, "changes": 2}, "0 with a history"),
    ],
)
def test_a_bad_option_is_named(agent, options, message):
    with pytest.raises(InputError, match=message):
        presets.hyperparameters(agent, options)


@pytest.mark.parametrize("agent", ["sac", "td3"])
def test_the_number_of_critics_reaches_the_model(tmp_path, agent):
    assert len(trained(tmp_path, agent, OFF_POLICY | {"n_critics": 5}).critic.q_networks) == 5


@pytest.mark.parametrize(("agent", "options"), [("ppo", PPO), ("sac", OFF_POLICY)])
def test_state_dependent_exploration_reaches_the_model(tmp_path, agent, options):
    policy = trained(tmp_path, agent, options | {"use_sde": True}).policy
    assert type(getattr(policy, "actor", policy).action_dist).__name__ == "StateDependentNoiseDistribution"


def test_an_older_run_cannot_be_resumed_with_a_new_option(cli):
    shutil.copytree(DATA / "release_2/ppo", "run")
    assert "use_sde=True is not allowed" in cli("train --resume run --option use_sde=true")[2]
