"""The policies that take part, as a command line names them or as Python objects."""

import glob
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from baselines.controllers import CONTROLLERS
from baselines.controllers.base import Options
from baselines.learning import learners, presets
from baselines.learning.recipe import RUN_FILE, Recipe
from baselines.scoring.players import Player, is_ours, prepare
from baselines.scoring.task import Task
from baselines.scoring.tuning import tune_for
from baselines.storage.progress import progress_bar
from delay_gym import InputError, values
from delay_gym.settings.parsers import OBSERVATIONS

TUNED = "tuned-"
_NAMES = (*CONTROLLERS, *(TUNED + name for name in CONTROLLERS), *presets.AGENTS)
_READY = {"run": ["observation"], "model": ["observation", "statistics"], "object": ["observation"]}


@dataclass(frozen=True)
class Contender:
    """`kind` is controller, tuned, agent (to be trained), run, model (a zip or a Zoo folder), object, or trainer."""

    label: str
    kind: str
    source: str
    options: Options = field(default_factory=dict)
    generation: int = presets.GENERATION
    # A policy from Python, or a function that trains one. And the environment whose wrappers it plays behind.
    given: Any = field(default=None, compare=False)
    wrapped: object = field(default=None, compare=False)
    # Whether a policy from Python is one of our controllers.
    theory: bool = False

    @classmethod
    def named(
        cls, label: str, source: str, options: Mapping[str, Options], generation: int = presets.GENERATION
    ) -> "Contender":
        """`options` maps labels, or an agent's algorithm, to their options."""
        kind = _kind_of(source)
        shared = options.get(source.partition("-")[0], {}) if kind == "agent" else {}
        own = {**shared, **options.get(label, {})}
        if kind in _READY:
            values.known_keys(f"{label} option", own, _READY[kind])
        return cls(label, kind, source.removeprefix(TUNED) if kind == "tuned" else source, own, generation)

    @property
    def written(self) -> str:
        """As a command line names it."""
        source = TUNED + self.source if self.kind == "tuned" else self.source
        return source if self.label == source else f"{self.label}={source}"

    @property
    def is_controller(self) -> bool:
        return self.theory or self.kind in ("controller", "tuned")

    @property
    def is_trained_here(self) -> bool:
        return self.kind in ("agent", "trainer")

    def check(self, task: Task) -> None:
        """Finds the mistakes that need no long work to be found."""
        if self.kind == "agent":
            presets.hyperparameters(self.source, self.options, self.generation)
        elif self.kind == "run":
            Recipe.read(Path(self.source))
        elif self.kind == "object" and self.given is None:
            values.import_object("policy", self.source)
        elif self.is_controller and not self.theory:
            # Whether a scheme fits depends on the point of a sweep, and is the cell's own concern.
            with warnings.catch_warnings(action="ignore"):
                CONTROLLERS[self.source](task.settings(), self.options)
        if self.kind in _READY and "observation" in self.options:
            values.choice(f"{self.label}.observation", self.options["observation"], OBSERVATIONS)

    def load(self) -> Any:
        """The policy of a run, a model or an object."""
        if self.kind == "object":
            found = values.import_object("policy", self.source) if self.given is None else self.given
            return found() if isinstance(found, type) else found
        from baselines.learning.agent import load_agent

        return load_agent(self.source, statistics=self.options.get("statistics"))

    def tuned_options(self, task: Task, show_progress: bool) -> Options:
        if self.kind != "tuned":
            return self.options
        with progress_bar(f"tuning {self.source}", unit="rounds", shown=show_progress) as bar:
            return tune_for(self.source, task, self.options, tick=bar.update)

    def player(self, task: Task, show_progress: bool) -> tuple[Player, Options]:
        """Of any contender that needs no training, and the options that it plays with."""
        options = self.tuned_options(task, show_progress)
        if self.is_controller and not self.theory:
            return prepare(self.source, task, options), options
        policy, mode = self.load(), {key: value for key, value in options.items() if key == "observation"}
        return prepare(policy, Task(task, mode), wrapped=None if is_ours(policy) else self.wrapped), options


def split_label(text: object) -> tuple[str, str]:
    """From "SOURCE" or "LABEL=SOURCE"."""
    if not isinstance(text, str) or not text:
        raise values.refuse("policy", text, "a name, a run's folder, a model.zip or module:object")
    label, _, source = (text, "", text) if "=" not in text or Path(text).exists() else text.rpartition("=")
    return label or source, source


def parse_contenders(
    texts: Iterable[object], options: Mapping[str, Options], generation: int = presets.GENERATION
) -> list[Contender]:
    """A pattern such as "mine=runs/*/model.zip", or a label that is repeated, stands for several training seeds."""
    contenders = []
    for label, source in map(split_label, texts):
        matches = sorted(glob.glob(source)) if glob.has_magic(source) and not Path(source).exists() else []
        contenders += [Contender.named(label, each, options, generation) for each in matches or [source]]
    return checked(contenders, options)


def checked(contenders: list[Contender], options: Mapping[str, Options]) -> list[Contender]:
    if not contenders:
        raise InputError("policies=[] is not allowed: name at least one")
    counts, sources = (
        Counter(each.label for each in contenders),
        Counter((each.label, id(each.given), each.source) for each in contenders),
    )
    for each in contenders:
        if counts[each.label] > 1 and (each.kind not in _READY or sources[each.label, id(each.given), each.source] > 1):
            raise InputError(
                f"the policy {each.label!r} is named twice: tell them apart by writing LABEL=POLICY. Only different "
                "trained models share a label, as the seeds of one algorithm"
            )
    algorithms = [each.source.partition("-")[0] for each in contenders if each.kind == "agent"]
    values.known_keys("policy in the options", options, dict.fromkeys([*counts, *algorithms]))
    return contenders


def usual_controllers(task: Task, sweeping: bool = False) -> list[str]:
    """Those that suit the plant, with their default gains and tuned, as far as each asks for it."""
    tracking = task.settings().nominal_model.tracking
    forms = {
        name: kind.in_sweep if sweeping else kind.in_compare
        for name, kind in CONTROLLERS.items()
        if not kind.unmet_need(tracking)
    }
    return [
        prefix + name for form, prefix in (("plain", ""), ("tuned", TUNED)) for name in forms if form in forms[name]
    ]


def _kind_of(source: str) -> str:
    if source in _NAMES:
        return "controller" if source in CONTROLLERS else "tuned" if source.startswith(TUNED) else "agent"
    if (path := Path(source)).exists():
        return "model" if path.is_file() or (not (path / RUN_FILE).exists() and any(path.glob("*/args.yml"))) else "run"
    if ":" in source:
        return "object"
    raise InputError(
        f"unknown policy {source!r}{values.suggestion(source, _NAMES)}; known: {', '.join(CONTROLLERS)}, "
        f"tuned-<controller>, {', '.join(learners.NAMES)}, <agent>-<{'|'.join(presets.VARIANTS)}>, a run's folder, "
        "an RL Zoo folder, a model.zip, module:object"
    )
