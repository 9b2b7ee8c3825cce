"""Pictures of an episode. Drawing libraries are imported only when a frame is drawn."""

from collections.abc import Collection

from delay_gym import values
from delay_gym.rendering.viewer import Viewer
from delay_gym.settings import Settings

RENDER_MODES = ("rgb_array", "human")
_MOST_VIEWERS = 1024


def make_viewers(mode: str | None, allowed: Collection[str], settings: Settings, num_envs: int) -> list[Viewer]:
    if mode is None:
        return []
    values.choice("render_mode", mode, allowed)
    values.whole("num_envs (with a render_mode)", num_envs, 1, _MOST_VIEWERS)
    return [Viewer(settings, index, on_screen=mode == "human") for index in range(num_envs)]
