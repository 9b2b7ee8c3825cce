"""Writes measured figures into the docs, between a pair of markers."""

import os
import platform
import re
from pathlib import Path

from baselines.storage.files import library_versions, write_whole

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"


def fill(page: Path, name: str, text: str) -> None:
    block = re.compile(rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    before = page.read_text(encoding="utf-8")
    filled, count = block.subn(lambda match: f"{match[1]}{text}\n{match[2]}", before)
    if count != 1:
        raise SystemExit(f"{page} must have one block named {name!r}")
    if filled != before:
        write_whole(page, filled)


def machine() -> str:
    cpu = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    versions = ", ".join(f"{name} {version}" for name, version in library_versions().items())
    return f"Measured on {os.cpu_count()} cores ({named[1].strip() if named else platform.machine()}) with {versions}."
