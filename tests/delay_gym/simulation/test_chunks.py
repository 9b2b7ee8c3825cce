"""Chunks of actions, against a plain simulation that cuts time at every event and uses SciPy's matrix exponential."""

import copy
import itertools
import json
import pickle
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import BUILT_IN, ENV, MODES, make
from plain_chunks import command_at, instants, playlist
from scipy.linalg import expm

from delay_gym import InputError, LinearPlant, Settings

T = 0.1
A = np.array([[0.0, 1.0], [-2.0, -0.3]])
B = np.array([[0.5, 0.0], [1.0, -0.7]])
RATE = 4.0
TINY = Fraction(1, 10**12)


def plain(actions, chunk, delays, input_delays, dead_times, periods):
    """[x; η] after each period, its mean squared command, and the first input's time without a fresh entry."""
    sent = [chunk["every"] * k for k in range(len(actions))]
    lists = []
    for j, own in enumerate(input_delays):
        arrivals = [None if delay is None else at + delay + own for at, delay in zip(sent, delays, strict=True)]
        lists.append(playlist(actions[:, :, j], sent, arrivals, chunk["starts"], chunk["blend"]))
    cuts = {at + dead for each, dead in zip(lists, dead_times, strict=True) for at in instants(each)}
    system = np.block([[A, B, 0 * B], [0 * B, -RATE * np.eye(2), RATE * np.eye(2)], [np.zeros((2, 6))]])
    state = np.zeros(4)
    effort = 0.0
    rows = []
    for begin, end in itertools.pairwise(sorted({*range(periods + 1), *(at for at in cuts if at < periods)})):
        held = [command_at(each, begin - dead)[0] for each, dead in zip(lists, dead_times, strict=True)]
        state = (expm(system * float(end - begin) * T) @ [*state, *held])[:4]
        effort += float(end - begin) * np.sum(np.square(held))
        if end == int(end):
            stale = command_at(lists[0], end - dead_times[0] - TINY)[1]
            rows.append([*state, effort, T * float(stale + dead_times[0] * (stale == end - dead_times[0] - TINY))])
            effort = 0.0
    return np.array(rows)


@pytest.mark.filterwarnings("ignore:a chunk arrives")
@pytest.mark.parametrize("seed", range(48))
def test_chunks_match_a_plain_simulation(seed):
    random = np.random.default_rng(seed)
    starts, link, channels = list(itertools.product(["observation", "arrival"], range(3), range(2)))[seed % 12]
    # Every other dozen has whole periods, where rounding decides.
    grain = 1 if seed // 12 % 2 else 1000

    def draw(most, size):
        return [Fraction(int(each), grain) for each in random.integers(0, most * grain + 1, size)]

    chunk = {"length": int(random.integers(1, 8)), "every": int(random.integers(1, 5)), "starts": starts}
    chunk["blend"] = float(random.choice([0, 0.3]))
    periods = 41
    count = -(-periods // chunk["every"])
    thinking = draw(chunk["every"], 1)[0]
    input_delays = draw(3, 2) if channels else draw(3, 1) * 2
    dead_times = draw(2, 2) if channels else [0, 0]
    extra = [None if link == 2 and random.random() < 0.3 else each for each in draw(7 if link else 0, count)]
    trace = {"delays": [each and float(each) * T if each is not None else None for each in extra], "start": 0}
    env = gym.make(
        "delay_gym:DelayedPlant-v0",
        plant=LinearPlant(A, B, dead_time=[[float(each) * T for each in dead_times]] * 2),
        reference={"kind": "constant", "value": 0},
        chunk=chunk,
        duration=periods * T,
        computation_delay=float(thinking) * T,
        system_delay={"per_input": [float(each) * T for each in input_delays]}
        if channels
        else float(input_delays[0]) * T,
        latency_trace=trace if link else None,
        actuator_rate=RATE,
        max_command=1,
        max_error=None,
        error_weights=0,
        command_weight=1,
        reward="quadratic",
    )
    actions = random.uniform(-1, 1, (count, chunk["length"], 2))
    env.reset(seed=0, options={"state": np.zeros(4)})
    steps = [env.step(action) for action in actions]
    delays = [None if each is None else each + thinking for each in extra]
    expected = plain(actions, chunk, delays, input_delays, dead_times, periods)
    ends = np.minimum(chunk["every"] * np.arange(1, count + 1), periods)
    np.testing.assert_allclose([step[4]["state"] for step in steps], expected[ends - 1, :4], rtol=0, atol=1e-12)
    costs = np.add.reduceat(expected[:, 4], chunk["every"] * np.arange(count))
    np.testing.assert_allclose([[step[4]["cost"], -step[1]] for step in steps], np.c_[costs, costs], rtol=0, atol=1e-12)
    np.testing.assert_allclose([step[4]["stale_time"] for step in steps], expected[ends - 1, 5], atol=1e-9)
    np.testing.assert_allclose([step[4]["time"] for step in steps], ends * T)
    assert [step[3] for step in steps] == [False] * (count - 1) + [True]


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("link", [{}, {"scenario": "wireless"}])
@pytest.mark.parametrize("starts", ["observation", "arrival"])
def test_a_chunk_of_one_moves_the_plant_as_none_does(name, link, starts):
    bare = gym.make(name, max_error=None, **link)
    chunked = gym.make(name, max_error=None, chunk={"length": 1, "starts": starts}, **link)
    actions = np.random.default_rng(0).uniform(-0.1, 0.1, (30, *bare.action_space.shape))
    bare.reset(seed=3)
    chunked.reset(seed=3)
    for action in actions:
        np.testing.assert_array_equal(chunked.step(action[None])[4]["state"], bare.step(action)[4]["state"])


@pytest.mark.parametrize("starts", ["observation", "arrival"])
@pytest.mark.parametrize("blend", [0, 0.3])
@pytest.mark.parametrize("delay", [0.0, 0.13, 0.52])
def test_the_augmented_observation_is_markov(starts, blend, delay):
    """On a linear plant the next state is then a linear function of the observation and the action."""
    chunk = {"length": 8, "every": 2, "starts": starts, "blend": blend}
    settings = {"chunk": chunk, "system_delay": delay, "measurement_delay": 0.07, "max_error": None, "duration": 60}
    env = make(**settings, plant=(-np.eye(1), np.eye(1)), reference={"kind": "constant", "value": 0}, max_command=1)
    actions = np.random.default_rng(0).uniform(-1, 1, (300, 8, 1))
    env.reset(seed=0)
    seen = np.array([env.step(action)[0] for action in actions], float)
    known = np.hstack([seen[:-1], actions[1:, :, 0]])
    assert np.abs(known @ np.linalg.lstsq(known, seen[1:], rcond=1e-6)[0] - seen[1:]).max() < 1e-5


@pytest.mark.parametrize("starts", ["observation", "arrival"])
def test_sending_the_plan_back_is_the_same_as_sending_nothing(starts):
    chunk = {"length": 8, "every": 2, "starts": starts, "blend": 0.3}
    lossy = make(chunk=chunk, system_delay=0.23, latency_trace={"delays": [0] * 3 + [None] * 9, "start": 0})
    env = make(chunk=chunk, system_delay=0.23)
    actions = np.random.default_rng(0).uniform(-0.1, 0.1, (9, 8, 1))
    lossy.reset(seed=0)
    observation, _ = env.reset(seed=0)
    for step, action in enumerate(actions):
        plan = observation[env.unwrapped.observation_layout["plan"]].reshape(8, 1) / 5
        observation, *_, info = env.step(action if step < 3 else plan)
        np.testing.assert_allclose(info["state"], lossy.step(action)[4]["state"], atol=1e-6)


@pytest.mark.parametrize("starts", ["observation", "arrival"])
def test_the_predicted_observation_is_the_state_at_the_arrival(starts):
    chunk = {"length": 7, "every": 3, "starts": starts}
    env = make(chunk=chunk, observation="predicted", computation_delay=0.23, system_delay=0.37, measurement_delay=0.04)
    layout = env.unwrapped.observation_layout
    env.reset(seed=0)
    steps = [env.step(action) for action in np.random.default_rng(0).uniform(-0.1, 0.1, (10, 7, 1))]
    for now, later in zip(steps, steps[2:], strict=False):
        np.testing.assert_allclose(now[0][layout["predicted_error"]], later[4]["error"], atol=1e-5)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize("link", [{}, {"scenario": "wireless"}])
def test_the_vector_environment_equals_single_ones_whose_episodes_end_within_a_step(mode, every, link):
    settings = {"chunk": {"length": 6, "every": every, "blend": 0.2}, "duration": 2, "max_error": 0.8} | link
    native = gym.make_vec(ENV, 5, autoreset_mode=mode, **settings)
    singles = gym.vector.SyncVectorEnv([lambda: make(**settings)] * 5, autoreset_mode=mode)
    np.testing.assert_array_equal(native.reset(seed=0)[0], singles.reset(seed=0)[0])
    endings = np.zeros(2)
    for actions in np.random.default_rng(0).uniform(-1, 1, (60, 5, 6, 1)):
        ours, theirs = native.step(actions), singles.step(actions)
        for part, other in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_array_equal(part, other)
        ended = ours[2] | ours[3]
        for key in ("time", "state", "cost", "stale_time"):
            np.testing.assert_array_equal(ours[4][key], theirs[4][key])
            if "final_info" in ours[4]:
                np.testing.assert_array_equal(ours[4]["final_info"][key][ended], theirs[4]["final_info"][key][ended])
        endings += ours[2].sum(), ours[3].sum()
    assert endings.all()


@pytest.mark.parametrize("observation", MODES)
def test_the_checkers_pass(observation):
    env = make(chunk={"length": 8, "every": "asap"}, computation_delay=0.25, observation=observation)
    check_env(env.unwrapped, skip_render_check=True)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(env, warn=False)


def test_settings_and_running_episodes_can_be_stored():
    env = make(chunk={"length": 4, "every": "asap", "starts": "arrival"}, computation_delay=0.25, jitter=0.2)
    settings = env.unwrapped.settings
    assert Settings(**json.loads(json.dumps(settings.to_dict()))) == settings
    assert (settings.every, settings.decisions) == (3, 67)
    action = np.full((4, 1), 0.1)
    env.reset(seed=0)
    env.step(action)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    first, *others = ([twin.step(action)[0] for _ in range(3)] for twin in twins)
    np.testing.assert_array_equal(others, [first] * 2)


def test_a_computation_that_outlasts_the_decision_is_abandoned():
    env = make(
        chunk={"length": 4, "every": 4, "starts": "arrival"},
        computation_delay=0.3,
        computation_jitter=0.2,
        duration=400,
        max_error=None,
    )
    env.reset(seed=0)
    delays = []
    for _ in range(1000):
        env.step(np.zeros((4, 1)))
        delays.append(env.unwrapped.simulator.now.command_delay.item())
    assert np.isinf(delays).mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"chunk": {"every": 2}}, "a dict with length"),
        ({"chunk": {"lenght": 2}}, "length"),
        ({"chunk": 0}, "chunk.length=0"),
        ({"chunk": True}, "chunk.length=True"),
        ({"chunk": {"length": 4, "every": 1.5}}, "chunk.every=1.5"),
        ({"chunk": {"length": 4, "every": "soon"}}, "or 'asap'"),
        ({"chunk": {"length": 4, "starts": "now"}}, "chunk.starts='now'"),
        ({"chunk": {"length": 4, "blend": 1}}, "below 1"),
        ({"chunk": {"length": 4, "every": 2}, "computation_delay": 0.25}, "chunk.every=2 times"),
        ({"computation_delay": 0.25}, "sends a chunk"),
        ({"chunk": 4, "sample_period": "asap"}, "every may be 'asap'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        make(**settings)


def test_a_bad_action_is_refused_and_changes_nothing():
    env, twin = (make(chunk={"length": 4, "every": 2}) for _ in range(2))
    env.reset(seed=0)
    twin.reset(seed=0)
    good = np.full((4, 1), 0.3)
    env.step(good)
    twin.step(good)
    for bad, message in ((np.zeros(1), r"shape \(4, 1\)"), (good * [[1], [1], [1], [np.nan]], "action=")):
        with pytest.raises(InputError, match=message):
            env.step(bad)
    np.testing.assert_array_equal(env.step(good)[0], twin.step(good)[0])


def test_a_chunk_whose_time_has_passed_when_it_arrives_is_warned_of():
    with pytest.warns(UserWarning, match="only the last is ever played"):
        make(chunk=2)
