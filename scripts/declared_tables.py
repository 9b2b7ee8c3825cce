"""Writes the manual's tables of commands, settings and options from their declarations in the code."""

import functools
import inspect
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pages import DOCS, fill

from baselines.cli.options import COMMANDS
from baselines.controllers import CONTROLLERS
from baselines.reporting.tables import as_markdown
from delay_gym import Settings
from delay_gym.settings import DECLARATIONS

# The table's defaults are those of the first task that has the option. The others bring out the remaining options, and
# show which defaults depend on the task.
TASKS: list[dict[str, Any]] = [
    {},
    {"sensor": "outputs", "rate_limit": 20, "deadband": 0.01},
    {"plant": ([[0, 1], [0, -1]], [[0], [1]]), "sample_period": 0.2, "actuator_rate": 4, "loss": 0.1},
    {"plant": "pendulum", "rate_limit": 50},
]


def commands() -> list[list[str]]:
    rows = ([f"`{name}`", command.summary, f"`delay-gym {command.example}`"] for name, command in COMMANDS.items())
    return [["command", "what it does", "example"], *rows]


def settings() -> list[list[str]]:
    described = {name: declared.described() for name, declared in DECLARATIONS.items()}
    rows = ([f"`{name}`", meaning, default, allowed] for name, (default, meaning, allowed) in described.items())
    return [["setting", "meaning", "default", "allowed"], *rows]


def meanings(name: str) -> dict[str, str]:
    kinds = reversed(CONTROLLERS[name].__mro__)
    return {key: meaning for kind in kinds for key, meaning in vars(kind).get("meanings", {}).items()}


@functools.cache
def defaults(name: str) -> list[dict[str, Any]]:
    """Return the options that a controller accepts, with their defaults, for each of the `TASKS` that it can play."""
    found = []
    for task in TASKS:
        model = Settings(**task).nominal_model
        if not CONTROLLERS[name].unmet_need(model.tracking):
            with warnings.catch_warnings(action="ignore"):
                law = CONTROLLERS[name].on_model(model, {})
            switches = {"plan": law.can_plan({}), "invert_deadband": law.inverts, "legacy": False, **law.full_options}
            found.append({key: switches.get(key, default) for key, default in law.defaults.items()})
    return found


def controllers() -> list[list[str]]:
    rows = (
        [f"`{name}`", str(inspect.getdoc(kind)).splitlines()[0], quoted(defaults(name)[0].keys() - {"legacy"})]
        for name, kind in CONTROLLERS.items()
    )
    return [["name", "what it is", "options"], *rows]


def options() -> list[list[str]]:
    takers: dict[tuple[str, str], dict[str, list[str]]] = {}
    designed = set()
    for name in CONTROLLERS:
        for key in dict.fromkeys(key for task in defaults(name) for key in task):
            first, *later = (task[key] for task in defaults(name) if key in task)
            option = key, meanings(name)[key]
            takers.setdefault(option, {}).setdefault(shown(first), []).append(name)
            if any(each != first for each in later):
                designed.add(option)
    rows = []
    for (key, meaning), by_default in sorted(takers.items(), key=lambda each: each[0][0]):
        usual, *others = sorted(by_default, key=lambda default: -len(by_default[default]))
        default = "; ".join([usual, *(f"{quoted(by_default[each])}: {each}" for each in others)])
        default += " †" * ((key, meaning) in designed)
        names = [name for group in by_default.values() for name in group]
        rows.append([f"`{key}`", meaning, default, "all" if len(names) == len(CONTROLLERS) else quoted(names)])
    return [["option", "meaning", "default", "taken by"], *rows]


def shown(default: Any) -> str:
    if isinstance(default, str | bool):
        return f"`{default!r}`".replace("'", '"')
    return "–" if default is None else f"{default:.3g}"


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))


def blocks() -> Iterator[tuple[Path, str, str]]:
    """Yield the page, the name and the text of each block that is generated."""
    yield DOCS / "reference/commands.md", "commands", as_markdown(commands())
    yield DOCS / "reference/settings.md", "settings", as_markdown(settings())
    yield DOCS / "reference/controllers.md", "controllers", as_markdown(controllers())
    yield DOCS / "reference/controllers.md", "options", as_markdown(options())


if __name__ == "__main__":
    for block in blocks():
        fill(*block)
