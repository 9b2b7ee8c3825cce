"""Remembers the recent past of one environment, to draw it on request."""

import logging
import math
from collections import deque
from typing import TYPE_CHECKING

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from delay_gym.rendering.moment import Moment
from delay_gym.rendering.scale import Scale
from delay_gym.settings import Settings
from delay_gym.simulation.simulator import Simulator

if TYPE_CHECKING:
    from delay_gym.rendering.window import Window


def seconds_shown(settings: Settings) -> float:
    return max(
        min(max(60 * settings.period, 0.3 * settings.duration), settings.duration, 600 * settings.period),
        2 * settings.nominal_model.usual_longest_delay,
    )


class Viewer:
    def __init__(self, settings: Settings, index: int, *, on_screen: bool) -> None:
        self.index = index
        self._settings = settings
        self._on_screen = on_screen
        self._seconds_shown = seconds_shown(settings)
        self._moments: deque[Moment] = deque(maxlen=math.ceil(self._seconds_shown / settings.period) + 1)
        self._window: Window | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_window": None}

    def record(self, simulator: Simulator) -> None:
        if simulator.now.step[self.index] == 0:
            self._moments.clear()
        self._moments.append(Moment.of(simulator, self.index))
        if self._on_screen:
            self.render()

    def render(self) -> NDArray[np.uint8] | None:
        from delay_gym.rendering.frame import draw_frame

        if not self._moments:
            raise ResetNeeded("call reset() before render()")

        def frame() -> NDArray[np.uint8]:
            moments = list(self._moments)
            return draw_frame(self._settings, moments, self._seconds_shown, Scale.of(self._settings, [moments]))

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
