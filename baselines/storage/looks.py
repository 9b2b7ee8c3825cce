"""What the user's code learns of files without opening them: whether one is there, and which a folder holds."""

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

from baselines.storage.origins import file_hash, is_users

# They look on behalf of their caller.
_GO_BETWEENS = ("os", "genericpath", "posixpath", "ntpath", "pathlib", "glob")


def _presence(path: str) -> str | None:
    return "there" if os.path.exists(path) else None


def _listing(path: str) -> str | None:
    try:
        names = sorted(set(os.listdir(path)) - {"__pycache__"})
    except OSError:
        return None
    return hashlib.sha256(ascii(names).encode()).hexdigest()[:16]


_KINDS: dict[str, Callable[[str], str | None]] = {"presence": _presence, "listing": _listing, "content": file_hash}


def answer(look: str) -> str | None:
    """To a look, which is written "KIND PATH". None if nothing is there."""
    kind, _, path = look.partition(" ")
    return _KINDS[kind](path)


def is_asked_by_user() -> bool:
    """For a hook: whether its caller acts for the user. Imports and loggers list folders that change all the time."""
    frame = sys._getframe(1).f_back
    while frame is not None and str(frame.f_globals.get("__name__")).partition(".")[0] in _GO_BETWEENS:
        frame = frame.f_back
    return frame is not None and is_users(frame.f_globals)


@contextlib.contextmanager
def telling_of_probes(tell: Callable[[str], None]) -> Iterator[None]:
    """Python has no audit event for `os.stat`, on which `exists`, `isfile` and their like rest."""
    original = os.stat

    def stat(path: Any, **more: Any) -> os.stat_result:
        if isinstance(path, str | bytes | os.PathLike) and more.get("dir_fd") is None and is_asked_by_user():
            with contextlib.suppress(OSError, ValueError):
                tell(os.path.abspath(os.fsdecode(path)))
        return original(path, **more)

    # shutil asks these sets what the function can do.
    abilities = {name: getattr(os, name) for name in ("supports_dir_fd", "supports_fd", "supports_follow_symlinks")}
    with mock.patch.multiple(
        os, stat=stat, **{name: able | {stat} for name, able in abilities.items() if original in able}
    ):
        yield
