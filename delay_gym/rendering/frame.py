"""Draws one frame with Pillow, which is quick enough for real time."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from delay_gym.rendering.viewer import Moment
from delay_gym.settings import Settings

Picture = NDArray[np.uint8]
Point = tuple[float, float]
WIDTH, HEIGHT = 512, 432
_LEFT, _RIGHT = 44, WIDTH - 12
_BLACK, _GREY, _PALE = "#222222", "#8A8A8A", "#DDDDDD"
_PLANT, _ISSUED, _RECEIVED, _ACTUATOR, _LOST = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC0000"
# The actuator's curve gets this many points within each piece.
_LAG_POINTS = 3


@functools.cache
def _font(size: int) -> Any:
    return ImageFont.load_default(size)


@functools.lru_cache(maxsize=512)
def _lettering(text: str, size: int) -> Image.Image:
    """Cached, because setting type would take most of a frame's time."""
    mask = Image.new("L", (math.ceil(_font(size).getlength(text)) + 1, size + 5))
    ImageDraw.Draw(mask).text((0, 0), text, 255, _font(size))
    return mask


def _write(
    image: Image.Image, x: float, y: float, text: str, colour: str = _BLACK, *, align: float = 0, size: int = 12
) -> float:
    """Returns where the text ends. `align` is the share of it that lies left of x."""
    mask = _lettering(text, size)
    image.paste(colour, (round(x - align * mask.width), round(y)), mask)
    return x + (1 - align) * mask.width


class _Panel:
    """A box of pixels that shows a box of values."""

    def __init__(self, image: Image.Image, box: tuple[int, int, int, int], across: Point, up: Point) -> None:
        self.image, self.draw, self.box, self._across, self._up = image, ImageDraw.Draw(image), box, across, up
        self.draw.rectangle(box, outline=_PALE)

    def pixel(self, x: float, y: float) -> Point:
        (left, top, right, bottom), (x0, x1), (y0, y1) = self.box, self._across, self._up
        share_x, share_y = (min(max(share, 0.0), 1.0) for share in ((x - x0) / (x1 - x0), (y - y0) / (y1 - y0)))
        return left + share_x * (right - left), bottom - share_y * (bottom - top)

    def line(self, points: Sequence[Point], colour: str, width: int = 2) -> None:
        if len(points) > 1:
            self.draw.line([self.pixel(*point) for point in points], colour, width)

    def dot(self, x: float, y: float, colour: str, radius: int = 4) -> None:
        x, y = self.pixel(x, y)
        self.draw.ellipse((x - radius, y - radius, x + radius, y + radius), colour)

    def legend(self, *entries: tuple[str, str]) -> None:
        x: float = self.box[0]
        for text, colour in entries:
            x = _write(self.image, x, self.box[1] - 17, text, colour) + 12

    def scale(self) -> None:
        for value, y in zip(self._up, (self.box[3] - 13, self.box[1]), strict=True):
            _write(self.image, self.box[0] - 3, y, f"{value:.3g}", _GREY, align=1, size=11)


def draw_frame(settings: Settings, moments: list[Moment], seconds_shown: float) -> Picture:
    image, now = Image.new("RGB", (WIDTH, HEIGHT), "white"), moments[-1].time
    window = (max(now - seconds_shown, 0.0), max(now, seconds_shown))
    _draw_tracking(image, settings, moments, window)
    _draw_commands(image, settings, moments, window)
    _draw_link(image, settings, moments)
    _write(image, _RIGHT, 5, f"t = {now:.2f} s", align=1)
    return np.array(image)


def side_by_side(titled: list[tuple[str, Picture]]) -> Picture:
    image = Image.new("RGB", (WIDTH * len(titled), HEIGHT + 32), "white")
    for index, (title, picture) in enumerate(titled):
        image.paste(Image.fromarray(picture), (index * WIDTH, 32))
        _write(image, (index + 0.5) * WIDTH, 5, title[-50:], align=0.5, size=18)
    return np.array(image)


def _reach(values: Any, least: float) -> float:
    """A round limit, so that the scale seldom changes."""
    largest = max(float(np.abs(values).max()), least)
    decade = 10.0 ** math.floor(math.log10(largest))
    return next(step * decade for step in (1, 1.5, 2, 3, 5, 10, 15) if step * decade >= largest)


def _draw_tracking(image: Image.Image, settings: Settings, moments: list[Moment], window: Point) -> None:
    plant, times = settings.plant, [moment.time for moment in moments]
    states, targets = (
        np.array([moment.state[: plant.states] for moment in moments]),
        np.array([moment.target for moment in moments]),
    )
    outputs = states @ plant.output.T, targets @ plant.output.T
    reach = _reach(outputs, 1.5)
    strip = _Panel(image, (_LEFT, 22, _RIGHT - 158, 172), window, (-reach, reach))
    scene = _Panel(image, (_RIGHT - 150, 22, _RIGHT, 172), (-reach, reach), (-reach, reach))
    for state, output, colour in ((targets[-1], outputs[1], _GREY), (states[-1], outputs[0], _PLANT)):
        strip.line(list(zip(times, output[:, 0].tolist(), strict=True)), colour)
        if plant.channels > 1:
            scene.line(output[:, :2].tolist(), colour, 1)
        if plant.outline is None:
            across, up = output[-1, :2] if plant.channels > 1 else (0.0, output[-1, 0])
            scene.dot(across, up, colour, 7)
        else:
            scene.line([(float(x), float(y)) for x, y in plant.outline(state)], colour, 3)
    strip.legend(("plant", _PLANT), ("reference", _GREY))
    strip.scale()


def _draw_commands(image: Image.Image, settings: Settings, moments: list[Moment], window: Point) -> None:
    issued: list[Point] = []
    received: list[Point] = []
    actuator: list[Point] = []
    for before, moment in itertools.pairwise(moments):
        issued += [(before.time, moment.issued), (moment.time, moment.issued)]
        time, output = before.time, before.state[settings.plant.states]
        for length, command in moment.pieces:
            if length > 0:
                received += [(time, command), (time + length, command)]
                for _ in range(_LAG_POINTS):
                    time += length / _LAG_POINTS
                    output = command + (output - command) * math.exp(-moment.rate * length / _LAG_POINTS)
                    actuator.append((time, output))
    trim = settings.known.trim.item(0)
    reach = _reach([0.0, *(value - trim for _, value in issued + actuator)], min(settings.max_command / 3, 1.5))
    strip = _Panel(image, (_LEFT, 198, _RIGHT, 318), window, (trim - reach, trim + reach))
    strip.line([(window[0], trim), (window[1], trim)], _PALE, 1)
    for points, colour, width in ((issued, _ISSUED, 2), (received, _RECEIVED, 1), (actuator, _ACTUATOR, 2)):
        strip.line(points, colour, width)
    strip.legend(("command issued", _ISSUED), ("command received", _RECEIVED), ("actuator output", _ACTUATOR))
    strip.scale()
    _write(image, _RIGHT, 181, f"last {window[1] - window[0]:.3g} s", _GREY, align=1)


def _draw_link(image: Image.Image, settings: Settings, moments: list[Moment]) -> None:
    """Each command in flight is a stem as high as its value, placed by the time left until it arrives."""
    now, trim, span = (
        moments[-1].time,
        settings.known.trim.item(0),
        max(settings.known.usual_longest_delay, settings.period),
    )
    reach = _reach([moment.issued - trim for moment in moments], min(settings.max_command / 3, 1.5))
    link = _Panel(image, (_LEFT, 344, _RIGHT, 410), (1.04 * span, -0.04 * span), (-1.15 * reach, 1.15 * reach))
    link.line([(span, 0), (0, 0)], _GREY, 1)
    link.line([(0, -reach), (0, reach)], _ACTUATOR, 3)
    for moment in moments[1:]:
        lost = math.isinf(moment.delay)
        left = moment.time - settings.period + (settings.known.delay if lost else moment.delay) - now
        if left >= -1e-9 * span:
            link.line([(left, 0), (left, moment.issued - trim)], _LOST if lost else _ISSUED)
            link.dot(left, moment.issued - trim, _LOST if lost else _ISSUED)
    link.legend(("commands in flight", _ISSUED), *([] if settings.fixed_link else [("lost", _LOST)]))
    _write(image, _LEFT, 413, f"controller: arrives in {span:.3g} s", _GREY)
    _write(image, _RIGHT, 413, "actuator: arrives now", _GREY, align=1)
