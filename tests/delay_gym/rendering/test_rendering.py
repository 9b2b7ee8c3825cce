import gymnasium as gym
import numpy as np
import pytest
from helpers import BUILT_IN, ENV, EVERYTHING, make, random_actions, replay


@pytest.mark.parametrize("mode", ["rgb_array", "human"])
@pytest.mark.parametrize(
    ("env_id", "settings"),
    [*((env_id, {}) for env_id in BUILT_IN), (ENV, EVERYTHING), (ENV, {"plant": ([[-1]], [[1]])})],
)
def test_rendering_never_changes_a_trajectory(env_id, settings, mode):
    shown, plain = gym.make(env_id, render_mode=mode, **settings), gym.make(env_id, **settings)
    actions = random_actions(6, plain.action_space.shape[0])
    seen, frames = [shown.reset(seed=0)[0]], []
    for action in actions:
        frames.append(shown.render())
        seen.append(shown.step(action)[0])
    shown.close()
    np.testing.assert_array_equal(seen, replay(plain, actions)[0])
    assert all(frame is None if mode == "human" else frame.shape == (432, 512, 3) for frame in frames)


def test_recorded_videos_change_and_are_not_blank(tmp_path):
    from moviepy import VideoFileClip

    env = gym.wrappers.RecordVideo(
        make(render_mode="rgb_array", duration=1), str(tmp_path / "videos"), lambda episode: True
    )
    for seed in (0, 1):
        replay(env, random_actions(10, size=1), seed)
    env.close()
    videos = sorted((tmp_path / "videos").glob("*.mp4"))
    assert len(videos) == 2
    for path in videos:
        with VideoFileClip(path) as clip:
            frames = np.array(list(clip.iter_frames()), float)[:10]
        assert frames.std(axis=(1, 2, 3)).min() > 5 and np.abs(np.diff(frames, axis=0)).max(axis=(1, 2, 3)).min() > 50


def test_a_vector_environment_renders_each_slot():
    vector = gym.make_vec(ENV, 2, render_mode="rgb_array")
    vector.reset(seed=0)
    single = make(render_mode="rgb_array")
    single.reset(seed=1)
    np.testing.assert_array_equal(vector.render()[1], single.render())
