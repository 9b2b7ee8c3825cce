"""What a user states about an environment, validated into one immutable object."""

from delay_gym.settings.declarations import DECLARATIONS, NAMES
from delay_gym.settings.settings import Settings

__all__ = ["DECLARATIONS", "NAMES", "Settings"]
