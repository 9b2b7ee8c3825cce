"""The one place where users' text files are decoded."""

import codecs
import os
import re
import warnings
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


# The code pages of Windows and its console.
_LEGACY = (
    *("cp1252", "cp850", "cp866", "cp1251", "koi8-r", "cp852", "cp1250", "cp857", "cp1254"),
    *("gbk", "big5", "cp932", "cp949"),
)
_SAMPLE = 100_000


def read_bytes(path: str | os.PathLike[str], most: int = limits.FILE_BYTES) -> bytes:
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe has no size.
            content = b"" if size > most else file.read() if size else file.read(most + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if max(size, len(content)) > most:
        raise InputError(f"{path} is larger than the limit of {most // 2**20} MB")
    return content


def read_text(path: str | os.PathLike[str]) -> str:
    return decode(read_bytes(path), path)


def decode(content: bytes, path: object, expected: re.Pattern[str] | None = None) -> str:
    """Return the text with "\\n" line ends.

    Words that are `expected` in it settle a legacy code page, or it is guessed.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        if encoding != "utf-8":
            raise InputError(f"{path}, line {line}: not valid {encoding}; save the file as UTF-8") from error
        encoding = _code_page(content[max(content.rfind(b"\n", 0, error.start), 0) :][:_SAMPLE], expected)
        text = content.decode(encoding, errors="replace")
        if expected is None:
            warnings.warn(
                f"{path}, line {line}: not UTF-8, so it is read as {encoding}; save it as UTF-8", stacklevel=2
            )
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _code_page(sample: bytes, expected: re.Pattern[str] | None) -> str:
    from charset_normalizer import from_bytes

    def found(name: str) -> int:
        matches = expected.finditer(sample.decode(name, errors="replace")) if expected else ()
        return sum(not match[0].isascii() for match in matches)

    if found(best := max(_LEGACY, key=found)):
        return best
    # A few single letters are too little to go by, and a guess of two bytes a letter would swallow digits.
    if not re.search(b"[\x80-\xff]{3}", sample):
        return _LEGACY[0]
    guess = from_bytes(sample, cp_isolation=list(_LEGACY)).best()
    return _LEGACY[0] if guess is None else guess.encoding
