"""`delay-gym watch`."""

import functools
import io
import math
from collections.abc import Iterator
from typing import Any

from baselines.cli.evaluate import ready_contenders
from baselines.cli.request import Outcome, Request
from baselines.comparison.cells import ready_policy
from baselines.evaluation import prepare
from baselines.files import write_whole
from baselines.progress import progress_bar
from baselines.rollout import play
from delay_gym import InputError, Settings, limits
from delay_gym.rendering.frame import side_by_side
from delay_gym.rendering.viewer import Viewer
from delay_gym.rendering.window import Window

# GIF players do not honour shorter frames.
_SHORTEST_FRAME = 0.05
_MOST_FRAMES, _MOST_POLICIES = 2000, 4


class _Episode:
    """One policy's episode, played as far as it is asked for."""

    def __init__(self, label: str, policy: Any, settings: Settings, seed: int) -> None:
        self.label, self.settings = label, settings
        self.viewer, self._steps = Viewer(settings, 0, on_screen=False), play(policy, settings, [seed])
        self.time, self.failed, self.over = -math.inf, False, False

    def advance_to(self, time: float) -> None:
        while not self.over and self.time + self.settings.period <= time + 1e-9:
            simulator = next(self._steps)
            self.viewer.record(simulator)
            world = simulator.world
            self.time, self.failed = world.time.item(), world.terminated.item()
            self.over = self.failed or world.truncated.item()


def run(request: Request) -> Outcome:
    contenders, task = ready_contenders(request)
    gif, seed = request.path("gif"), request.whole("episode_seed", 0, int(limits.MAGNITUDE))
    if len(contenders) > _MOST_POLICIES:
        raise InputError(f"{len(contenders)} policies do not fit side by side; the limit is {_MOST_POLICIES}")
    if gif is not None and gif.exists() and not request["overwrite"]:
        raise InputError(f"{gif} exists: choose another name, or pass --overwrite")
    episodes = []
    for contender in contenders:
        policy, options = ready_policy(contender, task, show_progress=True)
        episodes.append(_Episode(contender.label, *prepare(policy, task, options), seed))
    period = min(episode.settings.period for episode in episodes)
    interval = period * math.ceil(_SHORTEST_FRAME / period - 1e-9)
    frames = math.ceil(episodes[0].settings.duration / interval) + 1
    if gif is None:
        _show(episodes, interval)
    elif frames > _MOST_FRAMES:
        raise InputError(
            f"duration={episodes[0].settings.duration:g} gives a GIF of {frames:,} frames; the limit is "
            f"{_MOST_FRAMES:,}"
        )
    else:
        write_whole(gif, _animation(episodes, interval, frames))
    shown = [{"policy": episode.label, "seconds": episode.time, "diverged": episode.failed} for episode in episodes]
    lines = [f"{each.label}: {'diverged after' if each.failed else 'ran for'} {each.time:.4g} s" for each in episodes]
    return Outcome("\n".join(lines + ([f"Saved {gif}"] if gif else [])), {"gif": gif, "episodes": shown})


def _moments(episodes: list[_Episode], interval: float) -> Iterator[float]:
    frame = 0
    while not all(episode.over for episode in episodes):
        for episode in episodes:
            episode.advance_to(frame * interval)
        yield frame * interval
        frame += 1


def _picture(episodes: list[_Episode]) -> Any:
    return side_by_side(
        [(each.label + (": diverged" if each.failed else ""), each.viewer.render()) for each in episodes]
    )


def _show(episodes: list[_Episode], interval: float) -> None:
    window = Window()
    if not window.is_open:
        raise InputError("no window can be opened here: save an animation with --gif FILE")
    for time in _moments(episodes, interval):
        window.show(functools.partial(_picture, episodes), time)
        if not window.is_open:
            break
    window.close()


def _animation(episodes: list[_Episode], interval: float, frames: int) -> bytes:
    from PIL import Image

    pictures = []
    with progress_bar("drawing", frames, "frames") as bar:
        for _ in _moments(episodes, interval):
            pictures.append(
                Image.fromarray(_picture(episodes)).quantize(32, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
            )
            bar.update()
    file = io.BytesIO()
    pictures[0].save(file, "GIF", save_all=True, append_images=pictures[1:], duration=round(1000 * interval), loop=0)
    return file.getvalue()
