"""`delay-gym watch`."""

import functools
import io
import math
from collections.abc import Iterator

from baselines.cli.evaluate import ready_contenders
from baselines.cli.request import Outcome, Request
from baselines.comparison.base import Job
from baselines.comparison.snapshot import TaskSnapshot
from baselines.policies.players import Player
from baselines.storage.files import write_whole
from baselines.storage.progress import progress_bar
from baselines.tasks.choosing import with_model
from delay_gym import InputError, limits
from delay_gym.rendering.frame import Picture, draw_frame, side_by_side
from delay_gym.rendering.moment import Moment
from delay_gym.rendering.scale import Scale
from delay_gym.rendering.viewer import seconds_shown
from delay_gym.rendering.window import Window

# GIF players do not honour shorter frames.
_SHORTEST_FRAME = 0.05
_SHORTEST_SHOW, _LONGEST_SHOW = 1.0, 60.0
_MOST_POLICIES = 4


class _Episode:
    """One policy's episode, shown as far as it is asked for."""

    scale: Scale

    def __init__(self, label: str, player: Player, seed: int) -> None:
        self.label = label
        self.settings = player.settings
        self._shown = 1
        self.moments: list[Moment] = []
        player.show(seed, lambda simulator: self.moments.append(Moment.of(simulator, 0)))
        self.failed = self.moments[-1].terminated

    @property
    def time(self) -> float:
        return self.moments[self._shown - 1].time

    @property
    def over(self) -> bool:
        return self._shown == len(self.moments)

    def advance_to(self, time: float) -> None:
        self._shown = min(math.floor(time / self.settings.period + 1e-9) + 1, len(self.moments))

    def picture(self) -> Picture:
        seconds = seconds_shown(self.settings)
        recent = self.moments[max(self._shown - math.ceil(seconds / self.settings.period) - 1, 0) : self._shown]
        return draw_frame(self.settings, recent, seconds, self.scale)


def run(request: Request) -> Outcome:
    contenders, task = ready_contenders(request)
    gif = request.path("gif")
    seed = request.whole("episode_seed", 0, int(limits.MAGNITUDE))
    if len(contenders) > _MOST_POLICIES:
        raise InputError(f"{len(contenders)} policies do not fit side by side; the limit is {_MOST_POLICIES}")
    if gif is not None and gif.exists() and not request["overwrite"]:
        raise InputError(f"{gif} exists: choose another name, or pass --overwrite")
    snapshot = TaskSnapshot.of(with_model(task, "watch"))
    players = (each.prepare(Job(snapshot, own_settings=each.own_settings(task))).player for each in contenders)
    episodes = [_Episode(each.label, player, seed) for each, player in zip(contenders, players, strict=True)]
    # All panels, and all frames, get one scale.
    scale = Scale.of(episodes[0].settings, [each.moments for each in sorted(episodes, key=lambda each: each.failed)])
    for episode in episodes:
        episode.scale = scale
    period = min(episode.settings.period for episode in episodes)
    interval, pace = _pacing(period, episodes[0].settings.duration)
    frames = math.ceil(episodes[0].settings.duration / interval) + 1
    if gif is None:
        _show(episodes, interval, pace)
    else:
        write_whole(gif, _animation(episodes, interval, pace, frames))
    shown = [{"policy": episode.label, "seconds": episode.time, "diverged": episode.failed} for episode in episodes]
    lines = [f"{each.label}: {'diverged after' if each.failed else 'ran for'} {each.time:.4g} s" for each in episodes]
    return Outcome("\n".join(lines + ([f"Saved {gif}"] if gif else [])), {"gif": gif, "episodes": shown})


def _pacing(period: float, duration: float) -> tuple[float, float]:
    """Return the episode's seconds per frame, and per second of showing: real time, unless that is hard to watch."""
    pace = duration / min(max(duration, _SHORTEST_SHOW), _LONGEST_SHOW)
    return period * math.ceil(_SHORTEST_FRAME * pace / period - 1e-9), pace


def _moments(episodes: list[_Episode], interval: float) -> Iterator[float]:
    frame = 0
    while not all(episode.over for episode in episodes):
        for episode in episodes:
            episode.advance_to(frame * interval)
        yield frame * interval
        frame += 1


def _picture(episodes: list[_Episode]) -> Picture:
    titles = [each.label + ": diverged" * (each.failed and each.over) for each in episodes]
    return side_by_side([(title, each.picture()) for title, each in zip(titles, episodes, strict=True)])


def _show(episodes: list[_Episode], interval: float, pace: float) -> None:
    window = Window()
    if not window.is_open:
        raise InputError("no window can be opened here: save an animation with --gif FILE")
    for time in _moments(episodes, interval):
        window.show(functools.partial(_picture, episodes), time / pace)
        if not window.is_open:
            break
    window.close()


def _animation(episodes: list[_Episode], interval: float, pace: float, frames: int) -> bytes:
    from PIL import Image

    pictures = []
    with progress_bar("drawing", frames, "frames") as bar:
        for _ in _moments(episodes, interval):
            picture = Image.fromarray(_picture(episodes))
            pictures.append(picture.quantize(32, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE))
            bar.update()
    file = io.BytesIO()
    milliseconds = round(1000 * interval / pace)
    pictures[0].save(file, "GIF", save_all=True, append_images=pictures[1:], duration=milliseconds, loop=0)
    return file.getvalue()
