"""Draws one frame with Pillow, which is quick enough for real time."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from delay_gym.rendering.moment import Moment
from delay_gym.rendering.scale import Scale
from delay_gym.settings import Settings

Picture = NDArray[np.uint8]
Point = tuple[float, float]
WIDTH, HEIGHT = 512, 432
_LEFT, _RIGHT = 44, WIDTH - 12
_BLACK, _GREY, _PALE = "#222222", "#8A8A8A", "#DDDDDD"
_PLANT, _ISSUED, _RECEIVED, _ACTUATOR, _LOST = "#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC0000"
_EARLIER = "#F7DFAA"
# The actuator's curve gets this many points within each piece.
_LAG_POINTS = 3
_MOST_STRIPS = 4


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)


@functools.lru_cache(maxsize=512)
def _lettering(text: str, size: int) -> Image.Image:
    """Return the text as a mask. It is cached, because setting type would take most of a frame's time."""
    mask = Image.new("L", (math.ceil(_font(size).getlength(text)) + 1, size + 5))
    ImageDraw.Draw(mask).text((0, 0), text, 255, _font(size))
    return mask


def _write(
    image: Image.Image, x: float, y: float, text: str, colour: str = _BLACK, *, align: float = 0, size: int = 12
) -> float:
    """Draw the text, and return where it ends. `align` is the share of it that lies left of x."""
    mask = _lettering(text, size)
    image.paste(colour, (round(x - align * mask.width), round(y)), mask)
    return x + (1 - align) * mask.width


class _Panel:
    """A box of pixels that shows a box of values."""

    def __init__(self, image: Image.Image, box: tuple[int, int, int, int], across: Point, up: Point) -> None:
        self.image = image
        self.draw = ImageDraw.Draw(image)
        self.box = box
        self._across = across
        self.up = up
        self.draw.rectangle(box, outline=_PALE)

    def pixel(self, x: float, y: float) -> Point:
        left, top, right, bottom = self.box
        x0, x1 = self._across
        y0, y1 = self.up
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
        for value, y in zip(self.up, (self.box[3] - 13, self.box[1]), strict=True):
            _write(self.image, self.box[0] - 3, y, f"{value:.3g}", _GREY, align=1, size=11)


def draw_frame(settings: Settings, moments: list[Moment], seconds_shown: float, scale: Scale) -> Picture:
    image = Image.new("RGB", (WIDTH, HEIGHT), "white")
    now = moments[-1].time
    window = (max(now - seconds_shown, 0.0), max(now, seconds_shown))
    _draw_tracking(image, settings, moments, window, scale)
    _draw_commands(image, settings, moments, window, scale)
    _draw_link(image, settings, moments, scale)
    _write(image, _RIGHT, 5, f"t = {now:.{max(0, 1 - math.floor(math.log10(settings.period)))}f} s", align=1)
    return np.array(image)


def side_by_side(titled: list[tuple[str, Picture]]) -> Picture:
    image = Image.new("RGB", (WIDTH * len(titled), HEIGHT + 32), "white")
    for index, (title, picture) in enumerate(titled):
        image.paste(Image.fromarray(picture), (index * WIDTH, 32))
        _write(image, (index + 0.5) * WIDTH, 5, title[-50:], align=0.5, size=18)
    return np.array(image)


def _stacked(image: Image.Image, box: tuple[int, int, int, int], count: int, across: Point, up: Point) -> list[_Panel]:
    """Return a strip for each curve. Many curves share a few strips."""
    left, top, right, bottom = box
    edges = np.linspace(top, bottom + 4, min(count, _MOST_STRIPS) + 1).round().astype(int).tolist()
    strips = [_Panel(image, (left, upper, right, lower - 4), across, up) for upper, lower in itertools.pairwise(edges)]
    for strip in strips:
        strip.scale()
    return [strips[index % len(strips)] for index in range(count)]


def _draw_tracking(image: Image.Image, settings: Settings, moments: list[Moment], window: Point, scale: Scale) -> None:
    plant = settings.plant
    times = [moment.time for moment in moments]
    targets = np.array([moment.target for moment in moments])
    states = targets + plant.difference(np.array([moment.state[: plant.states] for moment in moments]).T, targets.T).T
    strips = _stacked(image, (_LEFT, 22, _RIGHT - 158, 172), plant.channels, window, scale.outputs)
    side = (-scale.scene, scale.scene) if plant.outline or plant.channels > 1 else scale.outputs
    scene = _Panel(image, (_RIGHT - 150, 22, _RIGHT, 172), side, side)
    for path, colour in ((targets, _GREY), (states, _PLANT)):
        output = path @ plant.output.T
        for strip, curve in zip(strips, output.T.tolist(), strict=True):
            strip.line(list(zip(times, curve, strict=True)), colour)
        if plant.channels > 1:
            scene.line(output[:, :2].tolist(), colour, 1)
        if plant.outline is None:
            across, up = output[-1, :2] if plant.channels > 1 else (sum(side) / 2, output[-1, 0])
            scene.dot(across, up, colour, 7)
        else:
            scene.line([(float(x), float(y)) for x, y in plant.outline(path[-1])], colour, 3)
    strips[0].legend(("plant", _PLANT), ("reference", _GREY))


def _draw_commands(image: Image.Image, settings: Settings, moments: list[Moment], window: Point, scale: Scale) -> None:
    past = window[1] - window[0]
    if settings.chunk:
        window = window[0], window[1] + min(settings.chunk.length * settings.period, past / 2)
    strips = _stacked(image, (_LEFT, 198, _RIGHT, 318), settings.plant.inputs, window, scale.commands)
    for j, strip in enumerate(strips):
        received: list[Point] = []
        actuator: list[Point] = []
        for before, moment in itertools.pairwise(moments):
            time = before.time
            output = before.state[settings.plant.states + j]
            for length, commands in moment.pieces:
                received += [(time, commands[j]), (time + length, commands[j])]
                for _ in range(_LAG_POINTS):
                    time += length / _LAG_POINTS
                    output = commands[j] + (output - commands[j]) * math.exp(-moment.rate[j] * length / _LAG_POINTS)
                    actuator.append((time, output))
        strip.line([(edge, settings.nominal_model.trim.item(j)) for edge in window], _PALE, 1)
        _draw_issued(strip, settings, moments, j, window)
        strip.line(received, _RECEIVED, 1)
        strip.line(actuator, _ACTUATOR)
    issued = "newest plan" if settings.chunk else "command issued"
    strips[0].legend((issued, _ISSUED), ("command received", _RECEIVED), ("actuator output", _ACTUATOR))
    _write(image, _RIGHT, 181, f"last {past:.3g} s", _GREY, align=1)


def _draw_issued(strip: _Panel, settings: Settings, moments: list[Moment], j: int, window: Point) -> None:
    """Draw the issued commands.

    A chunk's entries are drawn at the times that they are meant for, so the newest reaches into the future.
    """
    period = settings.period
    chunk = settings.chunk
    stairs = []
    for moment in moments[1:]:
        delay = moment.delay if chunk and chunk.from_arrival else 0.0
        begins = (moment.time + delay + (entry - 1) * period for entry in itertools.count())
        treads = [(begin, entry[j]) for entry, begin in zip(moment.issued, begins, strict=False) if begin < window[1]]
        stairs.append([(begin + side, command) for begin, command in treads for side in (0.0, period)])
    if chunk is None:
        strip.line(list(itertools.chain(*stairs)), _ISSUED)
        return
    strip.line([(moments[-1].time, edge) for edge in strip.up], _GREY, 1)
    plans = list(filter(None, stairs))
    for plan in plans:
        strip.line(plan, *((_ISSUED, 2) if plan is plans[-1] else (_EARLIER, 1)))


def _draw_link(image: Image.Image, settings: Settings, moments: list[Moment], scale: Scale) -> None:
    """Draw each packet in flight as a stem as high as its first command, placed by the time left until it arrives."""
    now = moments[-1].time
    trim = settings.nominal_model.trim.mean()
    low, high = scale.commands
    longest = max(settings.nominal_model.usual_longest_delay, settings.period)
    margin = 0.08 * (high - low)
    link = _Panel(image, (_LEFT, 344, _RIGHT, 410), (1.04 * longest, -0.04 * longest), (low - margin, high + margin))
    link.line([(longest, trim), (0, trim)], _GREY, 1)
    link.line([(0, low), (0, high)], _ACTUATOR, 3)
    for moment in moments[1:]:
        lost = math.isinf(moment.delay)
        first = moment.time - settings.period + (settings.nominal_model.delay if lost else moment.delay) - now
        for command, later in zip(moment.issued[0] if moment.issued else (), moment.later, strict=False):
            if (left := first + later) >= -1e-9 * longest:
                link.line([(left, trim), (left, command)], _LOST if lost else _ISSUED)
                link.dot(left, command, _LOST if lost else _ISSUED)
    packets = "chunks" if settings.chunk else "commands"
    link.legend((f"{packets} in flight", _ISSUED), *([] if settings.fixed_link else [("lost", _LOST)]))
    _write(image, _LEFT, 413, f"controller: arrives in {longest:.3g} s", _GREY)
    _write(image, _RIGHT, 413, "actuator: arrives now", _GREY, align=1)
