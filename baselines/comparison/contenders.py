"""The policies that a command line can name."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from baselines.controllers import CONTROLLERS
from baselines.learning import presets
from baselines.learning.recipe import Recipe
from baselines.task import Task
from delay_gym import InputError, values

_TUNED = "tuned-"
_NAMES = (*CONTROLLERS, *(_TUNED + name for name in CONTROLLERS), *presets.AGENTS)


@dataclass(frozen=True)
class Contender:
    """`kind` is controller, tuned, agent (to be trained), run, model (a .zip) or object."""

    label: str
    kind: str
    source: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: Any, options: Mapping[str, Any] | None = None) -> "Contender":
        """From "SOURCE" or "LABEL=SOURCE". `options` maps labels, or an agent's algorithm, to their options."""
        if not isinstance(text, str) or not text:
            raise values.refuse("policy", text, "a name, a run's folder, a model.zip or module:object")
        label, _, source = (text, "", text) if "=" not in text or Path(text).exists() else text.rpartition("=")
        kind, options = _kind_of(source), options or {}
        shared = options.get(source.partition("-")[0], {}) if kind == "agent" else {}
        contender = cls(
            label or source,
            kind,
            source.removeprefix(_TUNED) if kind == "tuned" else source,
            shared | options.get(label, {}),
        )
        if contender.options and kind in ("run", "model", "object"):
            raise values.refuse(
                f"the options of {label}", contender.options, "left out: only controllers and new agents take any"
            )
        return contender

    @property
    def written(self) -> str:
        """As `parse` takes it."""
        source = _TUNED + self.source if self.kind == "tuned" else self.source
        return source if self.label == source else f"{self.label}={source}"

    @property
    def is_controller(self) -> bool:
        return self.kind in ("controller", "tuned")

    def check(self, task: Task) -> None:
        """Finds the mistakes that need no long work to be found."""
        if self.kind == "agent":
            presets.hyperparameters(self.source, self.options)
        elif self.kind == "run":
            Recipe.read(Path(self.source))
        elif self.kind == "object":
            values.import_object("policy", self.source)
        elif self.is_controller:
            # Whether a scheme fits depends on the point of a sweep, and is the cell's own concern.
            with warnings.catch_warnings(action="ignore"):
                CONTROLLERS[self.source](task.settings(), self.options)

    def load(self) -> Any:
        """The policy of a run, a model or an object."""
        if self.kind == "object":
            found = values.import_object("policy", self.source)
            return found() if isinstance(found, type) else found
        from baselines.learning import agent

        return agent.load_agent(self.source) if self.kind == "run" else agent.load_model(Path(self.source))


def parse_contenders(texts: Iterable[Any], options: Mapping[str, Any]) -> list[Contender]:
    contenders = [Contender.parse(text, options) for text in texts]
    labels = [contender.label for contender in contenders]
    if not labels:
        raise InputError("policies=[] is not allowed: name at least one")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"the policy {repeated[0]!r} is named twice: tell them apart by writing LABEL=POLICY")
    algorithms = [contender.source.partition("-")[0] for contender in contenders if contender.kind == "agent"]
    values.known_keys("policy in the options", options, dict.fromkeys([*labels, *algorithms]))
    return contenders


def controllers_for(task: Task) -> list[str]:
    """Every controller that suits the plant, with its default gains and tuned."""
    names = [name for name, kind in CONTROLLERS.items() if not kind.unmet_need(task.plant)]
    return [*names, *(_TUNED + name for name in names)]


def _kind_of(source: str) -> str:
    if source in _NAMES:
        return "controller" if source in CONTROLLERS else "tuned" if source.startswith(_TUNED) else "agent"
    if Path(source).exists():
        return "run" if Path(source).is_dir() else "model"
    if ":" in source:
        return "object"
    raise InputError(
        f"unknown policy {source!r}{values.suggestion(source, _NAMES)}; known: {', '.join(CONTROLLERS)}, "
        f"tuned-<controller>, {', '.join(presets.PRESETS)}, <agent>-<{'|'.join(presets.VARIANTS)}>, a run's folder, "
        "a model.zip, module:object"
    )
