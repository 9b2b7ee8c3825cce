"""The one place where users' text files are decoded."""

import codecs
import os
from pathlib import Path

from delay_gym import limits
from delay_gym.values import InputError

# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | os.PathLike[str], *, legacy_encoding: str | None = None) -> str:
    """The file's text with "\\n" line ends. What is not Unicode is refused, or read as `legacy_encoding`."""
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(content) > limits.FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES // 2**20} MB")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if legacy_encoding is None or encoding != "utf-8":
            line = content[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: not valid {encoding}; save the file as UTF-8") from error
        text = content.decode(legacy_encoding, errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
