"""A window that shows frames in real time."""

import time
from collections.abc import Callable
from typing import Any

# Frames are dropped to keep up. After a longer pause, such as the user's own work, the clock starts again.
_LONGEST_LAG = 0.25


class Window:
    """A Matplotlib window. Without a display it never opens, and shows nothing."""

    def __init__(self) -> None:
        from matplotlib import pyplot

        self._pyplot = pyplot
        self._image: Any = None
        self._figure: Any = pyplot.figure()
        self._origin = 0.0
        self._last_time = float("inf")
        if self._figure.canvas.required_interactive_framework is None:
            self.close()

    @property
    def is_open(self) -> bool:
        return self._figure is not None and self._pyplot.fignum_exists(self._figure.number)

    def show(self, frame: Callable[[], Any], episode_time: float) -> None:
        if not self.is_open:
            return
        lag = time.perf_counter() - self._origin - episode_time
        if episode_time < self._last_time or lag > _LONGEST_LAG:
            self._origin = time.perf_counter() - episode_time
            lag = 0.0
        self._last_time = episode_time
        if lag <= 0.01:
            self._draw(frame())
            time.sleep(max(self._origin + episode_time - time.perf_counter(), 0.0))

    def _draw(self, picture: Any) -> None:
        if self._image is None:
            self._image = self._figure.figimage(picture, resize=True)
            self._figure.canvas.manager.set_window_title("delay_gym")
            self._figure.show()
        else:
            self._image.set_data(picture)
        self._figure.canvas.draw_idle()
        self._figure.canvas.flush_events()

    def close(self) -> None:
        if self._figure is not None:
            self._pyplot.close(self._figure)
            self._figure = None
