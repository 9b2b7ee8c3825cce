"""Files that users take away, and may have edited since."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

from baselines.storage.files import write_whole
from baselines.storage.staging import replacing
from delay_gym import InputError, values


def folder_of(out: object) -> Path:
    if not isinstance(out, str | os.PathLike) or out == "" or (folder := Path(out).expanduser()).is_file():
        raise values.refuse("out", os.fspath(out) if isinstance(out, Path) else out, "the path of a folder")
    return folder


def hand_over(
    folder: Path, files: Mapping[str, str | bytes], overwrite: object, draw: Callable[[Path], object] | None = None
) -> list[Path]:
    """Write all the files or none, and return their paths. Replacing a file with other content needs `overwrite`.

    `draw` writes the pictures that go with the files into the folder that it is given.
    """
    contents = {folder / name: each.encode() if isinstance(each, str) else each for name, each in files.items()}
    if not values.flag("overwrite", overwrite):
        for path, content in contents.items():
            if path.is_file() and path.read_bytes() != content:
                raise InputError(
                    f"{path} exists and differs: choose another --out, or pass --overwrite (overwrite=True)"
                )
    with replacing(folder) as stage:
        for path, content in contents.items():
            write_whole(stage / path.name, content)
        if draw:
            draw(stage)
    return list(contents)
