"""Remembers the recent past of one slot, to draw it on request."""

import logging
import math
from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gymnasium.error import ResetNeeded

from delay_gym.kernel.world import PIECES
from delay_gym.settings import Settings
from delay_gym.simulator import Simulator

if TYPE_CHECKING:
    from delay_gym.rendering.window import Window


@dataclass
class Moment:
    """The end of a period, and the link during it (for the first input)."""

    time: float
    state: list[float]
    target: list[float]
    issued: float
    delay: float
    rate: float
    pieces: list[tuple[float, float]]


class Viewer:
    def __init__(self, settings: Settings, slot: int, *, on_screen: bool) -> None:
        self.slot = slot
        self._settings, self._on_screen = settings, on_screen
        self._seconds_shown = max(min(60 * settings.period, settings.duration), 2 * settings.known.usual_longest_delay)
        self._moments: deque[Moment] = deque(maxlen=math.ceil(self._seconds_shown / settings.period) + 1)
        self._window: Window | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_window": None}

    def record(self, simulator: Simulator) -> None:
        w, slot = simulator.world, self.slot
        if w.step[slot] == 0:
            self._moments.clear()
        count = w.counters[PIECES] if self._moments else 0
        pieces = zip(w.piece_length[:count, slot].tolist(), w.piece_command[:count, 0, slot].tolist(), strict=True)
        state, target = w.state[:, slot].tolist(), w.target[:, slot].tolist()
        issued, delay = simulator.command().item(0, slot), w.command_delay.item(slot)
        self._moments.append(
            Moment(w.time.item(slot), state, target, issued, delay, w.rate.item(0, slot), list(pieces))
        )
        if self._on_screen:
            self.render()

    def render(self) -> Any:
        from delay_gym.rendering.frame import draw_frame

        if not self._moments:
            raise ResetNeeded("call reset() before render()")

        def frame() -> Any:
            return draw_frame(self._settings, list(self._moments), self._seconds_shown)

        if not self._on_screen:
            return frame()
        if self._window is None:
            from delay_gym.rendering.window import Window

            self._window = Window()
            if not self._window.is_open:
                logging.getLogger("delay_gym").warning(
                    "delay_gym: no window can be opened here; render_mode='rgb_array' works without one"
                )
        self._window.show(frame, self._moments[-1].time)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None
