import gymnasium as gym
import numpy as np
import pytest
from helpers import ENV, make

from delay_gym import InputError


@pytest.mark.parametrize("build", [make, lambda: gym.make_vec(ENV, 3)])
def test_episodes_follow_an_assigned_generator_but_not_draws_from_a_seeded_one(build):
    def after(change):
        env = build()
        env.reset(seed=0)
        change(env)
        return np.array([env.reset()[0] for _ in range(2)])

    first, same, other = (
        after(lambda env, seed=seed: setattr(env, "np_random", np.random.default_rng(seed))) for seed in (5, 5, 6)
    )
    assert np.array_equal(first, same) and not np.array_equal(first, other) and not np.array_equal(*first)
    np.testing.assert_array_equal(after(lambda env: env.np_random.random()), after(lambda env: None))
    with pytest.raises(InputError, match="immutable"):
        build().unwrapped.settings = None


def test_minari_records_the_infos(tmp_path, monkeypatch):
    import minari

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(make(duration=0.3), record_infos=True)
    env.reset(seed=0)
    costs = [env.step(np.zeros(1, np.float32))[4]["cost"] for _ in range(3)]
    with pytest.warns(UserWarning):
        episode = env.create_dataset("delay/idle-v0")[0]
    np.testing.assert_array_equal(episode.infos["cost"], [0, *costs])
