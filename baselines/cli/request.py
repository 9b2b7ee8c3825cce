"""What a command is asked to do: defaults, under the settings file, under the flags."""

import contextlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.cli.config import read_config
from baselines.cli.options import COMMANDS, OPTIONS
from baselines.comparison.comparing import MOST_EPISODES, Comparison
from baselines.storage.folders import latest_settings
from baselines.storage.written_values import parse_value
from baselines.suite.result import SuiteResult
from baselines.tasks import seeds
from baselines.tasks.choosing import task_in, tasks_in
from baselines.tasks.gym_source import is_gym_env
from baselines.tasks.gym_task import WRAPPERS_OWN
from baselines.tasks.plant_task import DEFAULT_ENV, PlantTask, layered
from baselines.tasks.task import Task
from delay_gym import InputError, limits, values
from delay_gym.settings import NAMES


@dataclass(frozen=True)
class Outcome:
    text: str
    data: object
    exit_code: int = 0

    @classmethod
    def of(cls, result: Comparison | SuiteResult) -> "Outcome":
        return cls(str(result), result.to_dict(), 1 if result.failures else 0)


@contextlib.contextmanager
def resumable(command: str, out: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        again = f"delay-gym {command} --config {latest_settings(out)} --out {out}"
        raise KeyboardInterrupt(f"Finished work is kept. To continue: {again}") from None


@dataclass(frozen=True)
class Request:
    command: str
    settings: dict[str, Any]
    given: dict[str, Any]

    def __getitem__(self, key: str) -> Any:
        return self.given.get(key, OPTIONS[key].default if key in OPTIONS else None)

    def whole(self, key: str, low: int, high: int, default: int | None = None) -> int:
        return values.whole(key, default if self[key] is None else self[key], low, high)

    def path(self, key: str) -> Path | None:
        if self[key] is not None and not (isinstance(self[key], str) and self[key]):
            raise values.refuse(key, self[key], "a path")
        return None if self[key] is None else Path(self[key]).expanduser()

    def task(self, base: Mapping[str, Any] | None = None) -> PlantTask:
        """Return the task in one of our environments. `base` is a run's own settings."""
        env = self["env"] or DEFAULT_ENV
        if name := next((key for key in WRAPPERS_OWN if self[key] is not None), None):
            raise InputError(f"{name} is for other people's environments, and {env} does not take it")
        if base and self["env"] and "DelayedPlant" not in env:
            base = {key: value for key, value in base.items() if key != "plant"}
        return PlantTask(env, layered(base or {}, self.settings))

    def any_task(self, base: Mapping[str, Any] | None = None) -> Task:
        """Return the task for a command that also takes other people's environments. `base` may name its "env"."""
        if worlds := self.worlds():
            return next(iter(worlds.values()))
        base = dict(base or {})
        trained_in = base.pop("env", None)
        if not is_gym_env(env := self["env"] or trained_in):
            return self.task(None if trained_in else base)
        return task_in(env, (base if trained_in else {}) | self._all_settings())[0]

    def refuse_worlds(self) -> None:
        if self.worlds():
            raise values.refuse("env", self["env"], f"one environment for {self.command}")

    def worlds(self) -> dict[str, Task]:
        """Return the task in each environment by its id, if `env` lists several."""
        if self["env"] is None or (isinstance(self["env"], str) and "," not in self["env"]):
            return {}
        return tasks_in(self.listed("env"), self._all_settings())

    def _all_settings(self) -> dict[str, Any]:
        own = {name: value for name in WRAPPERS_OWN if (value := self[name]) is not None}
        return self.settings | {
            name: parse_value(each) if isinstance(each, str) else each for name, each in own.items()
        }

    def listed(self, key: str) -> list[Any]:
        return _listed(self[key], name=key)

    def policies(self, usual: list[str]) -> list[Any]:
        listed = _listed(usual if self["policies"] is None else self["policies"])
        return listed + _listed(self["policy"], split=False)

    def options(self, only_policy: str | None = None) -> dict[str, dict[str, Any]]:
        """Return the options by policy. Those written without one belong to `only_policy`."""
        table = self["options"] or {}
        if not isinstance(table, Mapping):
            raise values.refuse("options", table, "a table of policies, each a table of its options")
        tables = {policy: own for policy, own in table.items() if isinstance(own, Mapping)}
        entries = [(policy, key, value) for policy, own in tables.items() for key, value in own.items()]
        entries += [("", key, value) for key, value in table.items() if not isinstance(value, Mapping)]
        for text in self["option"]:
            name, equals, value = text.partition("=")
            if not equals:
                raise values.refuse("--option", text, "written as POLICY.KEY=VALUE")
            entries.append((name.rpartition(".")[0], name.rpartition(".")[2], parse_value(value)))
        options: dict[str, dict[str, Any]] = {}
        for policy, key, value in entries:
            if not (policy or only_policy):
                raise InputError(f"the option {key!r} must name its policy, as in --option predictive.{key}={value}")
            options.setdefault(str(policy or only_policy), {})[key] = value
        return options

    def new_folder(self) -> Path:
        """Return --out, or a name under runs/ that is not taken."""
        if out := self.path("out"):
            return out
        stem = f"{self.command}-{time.strftime('%Y%m%d-%H%M%S')}"
        names = (Path("runs", stem + (f"-{count}" if count else "")) for count in range(1000))
        return next(name for name in names if not name.exists())

    def episodes(self) -> range:
        first = self.whole("episode_seed", 0, int(limits.MAGNITUDE))
        return range(first, first + self.whole("episodes", 1, MOST_EPISODES))

    def training_seeds(self, usual: int) -> range:
        first = self.whole("seed", 0, seeds.MOST_TRAINING_SEED)
        return range(first, first + self.whole("seeds", 1, 1000, usual))

    def refuse_settings(self, because: str) -> None:
        if self.settings:
            raise InputError(f"{because} their own settings: remove {', '.join(self.settings)} from the file")


def read_request(command: str, flags: dict[str, Any]) -> Request:
    settings, given = read_config(Path(flags["config"]).expanduser()) if "config" in flags else ({}, {})
    # One file may serve several commands.
    spec = COMMANDS[command]
    taken = (*spec.options, "options", "presets", *(spec.positional or ())[:1])
    given = {key: value for key, value in given.items() if key in taken}
    given |= {key: value for key, value in flags.items() if key not in NAMES}
    if "env" in flags and "DelayedPlant" not in flags["env"]:
        settings.pop("plant", None)
    from_flags = {key: _setting(key, value) for key, value in flags.items() if key in NAMES}
    return Request(command, layered(settings, from_flags), given)


def _setting(key: str, text: str) -> Any:
    if key == "latency_trace" and not text.lstrip().startswith(("{", "[")) and text.lower() != "none":
        return text
    try:
        return parse_value(text)
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def _listed(value: Any, split: bool = True, name: str = "policies") -> list[Any]:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")] if split else [value]
    if not values.is_sequence(value):
        raise values.refuse(name, value, f"a list of {name}")
    return list(value)
