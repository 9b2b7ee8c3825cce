import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers.vector import NormalizeObservation, NormalizeReward, RecordEpisodeStatistics
from helpers import BUILT_IN, ENV, EVERYTHING, random_actions

from delay_gym import InputError
from delay_gym.vector_env import DelayVectorEnv

SLOTS = 11
CASES = [
    (ENV, {"max_error": 0.8}),
    (ENV, EVERYTHING | {"max_error": 0.8, "observation": "predicted"}),
    (ENV, {"scenario": "wireless", "reference": "chirp", "actuator_rate": (5, 50)}),
    (BUILT_IN[1], {"jitter": 0.1}),
    (BUILT_IN[2], {"duration": 0.4}),
]


def assert_same_info(ours, theirs):
    for key in theirs:
        if not key.startswith("_"):
            mask = theirs[f"_{key}"]
            np.testing.assert_array_equal(ours[f"_{key}"], mask)
            if isinstance(theirs[key], dict):
                assert_same_info(ours[key], theirs[key])
            else:
                np.testing.assert_equal(list(ours[key][mask]), list(theirs[key][mask]))


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(("env_id", "settings"), CASES)
def test_num_envs_equal_single_environments_episode_after_episode(env_id, settings, mode):
    settings = {"duration": 1.2} | settings
    native = gym.make_vec(env_id, SLOTS, autoreset_mode=mode, **settings)
    singles = SyncVectorEnv([lambda: gym.make(env_id, **settings)] * SLOTS, autoreset_mode=mode)
    assert isinstance(native, DelayVectorEnv) and native.metadata["autoreset_mode"] is mode
    np.testing.assert_array_equal(native.reset(seed=5)[0], singles.reset(seed=5)[0])
    episodes = 0
    for step in range(28):
        actions = random_actions(SLOTS, native.single_action_space.shape[0], seed=step, size=1)
        ours, theirs = native.step(actions), singles.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        assert_same_info(ours[4], theirs[4])
        ended = ours[2] | ours[3]
        episodes += ended.sum()
        if mode is AutoresetMode.DISABLED and ended.any():
            np.testing.assert_array_equal(*(each.reset(options={"reset_mask": ended})[0] for each in (native, singles)))
    assert episodes >= SLOTS


@pytest.mark.parametrize(("env_id", "settings"), CASES[:4])
def test_resetting_one_slot_leaves_the_others_bit_identical(env_id, settings):
    def run(interrupt):
        vector, seen = gym.make_vec(env_id, 4, **settings), []
        vector.reset(seed=0)
        for step in range(12):
            if interrupt and step == 5:
                vector.reset(options={"reset_mask": np.arange(4) == 0})
            observation, _, _, _, info = vector.step(random_actions(4, seed=step))
            seen.append(np.hstack([observation, info["state"]]))
        return np.array(seen)

    np.testing.assert_array_equal(run(True)[:, 1:], run(False)[:, 1:])
    assert not np.array_equal(run(True)[:, 0], run(False)[:, 0])


def test_gymnasiums_wrappers():
    vector = NormalizeReward(NormalizeObservation(RecordEpisodeStatistics(gym.make_vec(ENV, 3, duration=0.5))))
    plain = gym.make_vec(ENV, 3, duration=0.5)
    vector.reset(seed=0), plain.reset(seed=0)
    total = sum(plain.step(np.zeros((3, 1)))[1] for _ in range(5))
    info = [vector.step(np.zeros((3, 1))) for _ in range(5)][-1][4]
    np.testing.assert_allclose(info["episode"]["r"], total)
    np.testing.assert_array_equal(info["episode"]["l"], 5)


def test_step_limit_and_disabled_autoreset():
    vector = gym.make_vec(ENV, 2, autoreset_mode="Disabled", max_episode_steps=2)
    vector.reset(seed=0)
    assert [vector.step(np.zeros((2, 1)))[3].all() for _ in range(2)] == [False, True]
    with pytest.raises(ResetNeeded):
        vector.step(np.zeros((2, 1)))


@pytest.mark.parametrize("num_envs", [17, 4099])
def test_the_last_rows_of_a_batch_equal_a_small_batch(num_envs):
    settings = {"system_delay": (0.1, 0.7), "max_error": 0.8}
    large, small = (gym.make_vec(ENV, count, **settings) for count in (num_envs, 9))
    large.reset(seed=0), small.reset(seed=num_envs - 9)
    for step in range(20):
        actions = random_actions(num_envs, seed=step)
        (*ours, info), (*theirs, their_info) = large.step(actions), small.step(actions[-9:])
        np.testing.assert_equal([each[-9:] for each in (*ours, *info.values())], [*theirs, *their_info.values()])


@pytest.mark.parametrize("states", [1, 2, 3, 4])
def test_a_batch_equals_its_halves(states):
    half, plant = 19, (np.eye(states, k=1) - np.eye(states), np.eye(states)[:, -1:])
    actions = random_actions(2 * half)

    def run(first, num_envs):
        vector = gym.make_vec("DelayedPlant-v1", num_envs, plant=plant)
        vector.reset(seed=first)
        *results, info = [vector.step(actions[first : first + num_envs]) for _ in range(4)][-1]
        return *results, *info.values()

    for whole, *parts in zip(run(0, 2 * half), run(0, half), run(half, half), strict=True):
        np.testing.assert_array_equal(whole, np.concatenate(parts))


@pytest.mark.parametrize("num_envs", [63, 64, 200])
def test_a_reset_mask_starts_its_environments_and_no_others(num_envs):
    vector, rng = gym.make_vec(ENV, num_envs, max_error=None), np.random.default_rng(0)
    vector.reset(seed=0)
    for share in (0.02, 0.5, 0.98, 1.0):
        before, mask = vector.step(np.zeros((num_envs, 1)))[-1], rng.random(num_envs) < share
        after = vector.reset(options={"reset_mask": mask})[1]
        np.testing.assert_array_equal(after["time"], np.where(mask, 0.0, before["time"]))
        np.testing.assert_array_equal((after["state"] != before["state"]).any(axis=1), mask)


def test_bad_input_for_the_last_environment_changes_no_earlier_one():
    vector, twin = (gym.make_vec(ENV, 5000) for _ in range(2))
    vector.reset(seed=0), twin.reset(seed=0)
    actions = np.ones((5000, 1))
    with pytest.raises(InputError, match=r"action\[4999\]"):
        vector.step(np.r_[actions[1:], [[np.nan]]])
    with pytest.raises(InputError, match="seed=-1"):
        vector.reset(seed=[*[7] * 4999, -1])
    np.testing.assert_equal(vector.step(actions), twin.step(actions))


@pytest.mark.parametrize("states", [1, 2, 3, 4, 7])
@pytest.mark.parametrize("far", [1.0, 1e12])
def test_rows_of_any_width_are_turned_and_clipped_as_in_a_single_environment(states, far):
    plant = np.eye(states, k=1) + np.eye(states), np.eye(states)[:, -1:]
    settings = {"plant": plant, "max_error": None, "reference": "constant", "system_delay": 0.1 * states}
    start = np.random.default_rng(0).uniform(-1, 1, (19, states + 1))
    start[5] = far
    vector, single = gym.make_vec("DelayedPlant-v0", 19, **settings), gym.make("DelayedPlant-v0", **settings)
    vector.reset(seed=0, options={"state": start})
    observation, *_, info = vector.step(actions := random_actions(19))
    assert (observation.max() == np.float32(1e12)) == (far > 1)
    for slot in range(19):
        single.reset(seed=slot, options={"state": start[slot]})
        own, *_, own_info = single.step(actions[slot])
        np.testing.assert_equal([observation[slot], *(info[key][slot] for key in own_info)], [own, *own_info.values()])
