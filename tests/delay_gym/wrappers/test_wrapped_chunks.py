"""Chunks in both wrappers, against a plain actuator, real-time chunking's splice and our own environment."""

import itertools
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import RescaleAction
from helpers import ENV
from plain_chunks import command_at, instants, playlist

from delay_gym import InputError
from delay_gym.wrappers import DelayAction, DelayMujoco

LINE = gym.spaces.Box(-9, 9, (1,), np.float64)


class Tape(gym.Env):
    """Keeps the actions that it gets, shows how many they are, and pays 1 for each."""

    dt = 0.1
    observation_space = gym.spaces.Dict(count=gym.spaces.Discrete(1000))

    def __init__(self, space=LINE, steps=1000):
        self.action_space = space
        self.steps = steps

    def reset(self, *, seed=None, options=None):
        self.played = []
        return {"count": 0}, {}

    def step(self, action):
        self.played.append(action)
        return {"count": len(self.played)}, 1.0, len(self.played) == self.steps, False, {}


def run(env, chunks, seed=0):
    env.reset(seed=seed)
    return [env.step(chunk) for chunk in chunks]


@pytest.mark.parametrize(("horizon", "stride", "delay"), [(8, 4, 0), (8, 4, 3), (8, 4, 4), (5, 1, 1)])
def test_whole_steps_are_the_splice_of_real_time_chunking(horizon, stride, delay):
    chunks = np.random.default_rng(0).integers(1, 9, (6, horizon))
    env = DelayAction(Tape(gym.spaces.Discrete(9)), delay, chunk={"length": horizon, "every": stride})
    run(env, chunks)
    spliced = [
        [*old[stride : stride + delay], *new[delay:stride]] for old, new in itertools.pairwise([0 * chunks[0], *chunks])
    ]
    assert env.unwrapped.played == np.ravel(spliced).tolist()


@pytest.mark.parametrize("seed", range(30))
def test_any_delay_gives_the_mean_of_what_a_plain_actuator_plays(seed):
    random = np.random.default_rng(seed)
    length, every = random.integers(1, 7, 2).tolist()
    starts, blend = random.choice(["observation", "arrival"]), random.choice([0, 0.3])
    chunks = random.uniform(-1, 1, (12, length, 1))
    delays = [None if random.random() < 0.2 else Fraction(int(random.integers(40)), 5) for _ in chunks]
    env = DelayAction(Tape(), chunk={"length": length, "every": every, "starts": starts, "blend": blend})
    env._draws.next = iter([np.inf if each is None else float(each) for each in delays]).__next__
    steps = run(env, chunks)
    sent = [k * every for k in range(len(chunks))]
    arrivals = [None if delay is None else time + delay for time, delay in zip(sent, delays, strict=True)]
    played = playlist(chunks[..., 0], sent, arrivals, starts, blend)
    for step, action in enumerate(env.unwrapped.played):
        edges = sorted({step, step + 1} | {each for each in instants(played) if step < each < step + 1})
        mean = sum((end - start) * command_at(played, start)[0] for start, end in itertools.pairwise(edges))
        assert action[0] == pytest.approx(float(mean), abs=1e-12)
    stale = [float(command_at(played, time + every - Fraction(1, 10**12))[1]) for time in sent]
    assert [info["stale_steps"] for *_, info in steps] == pytest.approx(stale, abs=1e-9)


@pytest.mark.parametrize("starts", ["observation", "arrival"])
def test_a_link_means_what_it_does_in_our_own_environment(starts):
    link = {"system_delay": 0.07, "computation_delay": 0.25, "jitter": 0.4, "loss": 0.2}
    chunk = {"length": 7, "every": "asap", "starts": starts, "blend": 0.3}
    chunks = np.random.default_rng(1).uniform(-1, 1, (20, 7, 1))
    ours = gym.make(ENV, **link, chunk=chunk, actuator_rate=np.inf, max_command=1, max_error=None)
    speed = ours.reset(seed=3)[1]["state"][1]
    speeds = [ours.step(each)[4]["state"][1] - speed for each in chunks]
    theirs = DelayAction(Tape(), 0, link=link, chunk=chunk)
    run(theirs, chunks, seed=3)
    np.testing.assert_allclose(0.1 * np.cumsum(theirs.unwrapped.played)[2::3], speeds, atol=1e-12)


def test_a_decision_sums_its_rewards_and_stops_where_the_episode_does():
    env = DelayAction(Tape(steps=6), 0, measurement_delay=1, chunk={"length": 4, "every": 4})
    steps = run(env, np.zeros((2, 4, 1)))
    seen = [(each[0]["count"], each[1], each[2], each[4]["steps_taken"]) for each in steps]
    assert seen == [(3, 4.0, False, 4), (5, 2.0, True, 2)]


def test_the_chunks_that_may_still_play_are_observed():
    env = DelayAction(gym.make("Pendulum-v1"), 3, observe_actions=True, chunk={"length": 2, "every": 2})
    observation = run(env, [[[0.5], [1.0]]])[0][0]
    assert observation[3:].tolist() == [0.5, 1, 0, 0]


@pytest.mark.parametrize("inside", [lambda env: env, lambda env: RescaleAction(env, np.float32(-1), np.float32(1))])
def test_mujoco_in_whole_steps_is_the_bare_task_fed_the_splice(inside):
    chunks = np.random.default_rng(0).uniform(-0.05, 0.05, (3, 5, 1)).astype(np.float32)
    env = DelayMujoco(inside(gym.make("InvertedPendulum-v5")), "2 steps", chunk={"length": 5, "every": 3})
    bare = inside(gym.make("InvertedPendulum-v5"))
    expected = run(bare, [*np.zeros((2, 1), np.float32), *chunks[:, 2:].reshape(-1, 1)][:9])
    np.testing.assert_array_equal([each[0] for each in run(env, chunks)], [each[0] for each in expected[2::3]])


def test_mujoco_cuts_a_step_between_entries_as_it_does_between_actions():
    chunks = np.random.default_rng(0).uniform(-1, 1, (4, 3, 6)).astype(np.float32)
    chunked = DelayMujoco(gym.make("HalfCheetah-v5"), 0.073, chunk={"length": 3, "every": 3, "starts": "arrival"})
    single = DelayMujoco(gym.make("HalfCheetah-v5"), 0.073)
    chunked.reset(seed=0)
    # Before the first arrival, only a fixed link without chunks cuts the steps.
    single._link.fixed_delay = lambda _: 0.0
    expected = [each[0] for each in run(single, chunks.reshape(-1, 6))[2::3]]
    np.testing.assert_allclose([each[0] for each in run(chunked, chunks)], expected, atol=1e-9)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("wrapper", "name"), [(DelayAction, "CartPole-v1"), (DelayMujoco, "Reacher-v5")])
def test_the_checker_passes_and_the_spec_makes_the_same(wrapper, name):
    env = wrapper(gym.make(name), "2 steps", observe_actions=True, chunk={"length": 4, "every": 2})
    check_env(env, skip_render_check=True)
    assert gym.make(env.spec).action_space == env.action_space


def test_a_chunk_whose_time_has_passed_when_it_arrives_is_warned_of():
    with pytest.warns(UserWarning, match="only the last is ever played"):
        DelayAction(Tape(), 3, link={"system_delay": 0.1}, chunk=4)


def test_what_cannot_be_exact_is_refused():
    with pytest.raises(InputError, match="cannot be mixed"):
        DelayAction(gym.make("CartPole-v1"), chunk={"length": 4, "blend": 0.3})
    with pytest.raises(InputError, match=r"chunk\.every=2"):
        DelayMujoco(gym.make("Reacher-v5"), computation_delay=0.05, chunk={"length": 4, "every": 2})
    rescaled = RescaleAction(gym.make("InvertedPendulum-v5"), np.float32(-1), np.float32(1))
    with pytest.raises(InputError, match="put that wrapper outside"):
        run(DelayMujoco(rescaled, 0.01, chunk=2), [[[0.5], [0.5]]])
