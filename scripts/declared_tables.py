"""Writes the manual's tables of settings and options from their declarations in the code."""

from collections.abc import Iterator
from pathlib import Path

from pages import DOCS, fill

from baselines.reporting.tables import as_markdown
from delay_gym.settings import DECLARATIONS


def settings() -> list[list[str]]:
    rows = ([f"`{name}`", *declared.described()] for name, declared in DECLARATIONS.items())
    return [["setting", "default", "meaning", "allowed"], *rows]


def blocks() -> Iterator[tuple[Path, str, str]]:
    """Yield the page, the name and the text of each block that is generated."""
    yield DOCS / "reference/settings.md", "settings", as_markdown(settings())


if __name__ == "__main__":
    for block in blocks():
        fill(*block)
