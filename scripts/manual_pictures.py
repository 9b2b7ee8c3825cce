"""Runs the tutorial and the examples as a reader would, and keeps what they draw and print for the manual."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from pages import DOCS, fill

TUTORIAL, GALLERY = DOCS / "tutorial.md", DOCS / "examples" / "index.md"


def draw() -> None:
    """Regenerate the pictures and the printed output of the tutorial and the examples."""
    _draw_tutorial()
    for example in sorted(GALLERY.parent.glob("*.py")):
        _draw_example(example)


def _draw_tutorial() -> None:
    blocks = re.findall(r"^```python\n(.*?)^```", TUTORIAL.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "tutorial.py")
        script.write_text("\n".join(blocks), encoding="utf-8")
        fill(TUTORIAL, "verdict", _opening(_run(script, folder)))
        for picture in Path(folder).glob("*.png"):
            shutil.copyfile(picture, DOCS / "images" / f"tutorial_{picture.name}")


def _draw_example(example: Path) -> None:
    name, page = example.stem, GALLERY.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        printed = _run(example, folder)
        if f"<!-- {name} -->" in page:
            fill(GALLERY, name, _opening(printed))
        if (picture := f"example_{name}.png") in page:
            shutil.copyfile(Path(folder, "runs", name, f"{name}.png"), DOCS / "images" / picture)


def _run(script: Path, folder: str) -> str:
    """Run a script in a folder, and return what it printed."""
    variables = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.check_output([sys.executable, script], cwd=folder, env=variables, encoding="utf-8")


def _opening(printed: str) -> str:
    """Return the output as a fenced block. That of a comparison ends after its first table."""
    table = re.search(r"^#(.+\n)+", printed, re.MULTILINE)
    return f"```text\n{printed[: table.end() if table else None].rstrip()}\n```"
