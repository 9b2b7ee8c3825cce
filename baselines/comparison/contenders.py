"""The line-up: who the user names, who takes part when the user does not say, and how long the agents train."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines import learning
from baselines.comparison.base import Contender
from baselines.comparison.grid import point_key
from baselines.comparison.laws import TUNED, NamedController, TunedController, UsersTunable
from baselines.comparison.learner import Learner, UsersLearner
from baselines.comparison.ready import PythonObject, SavedModel, SavedRun
from baselines.comparison.trained import OwnLearner
from baselines.controllers import CONTROLLERS
from baselines.controllers.classic.discretisation import is_system
from baselines.controllers.design import Design
from baselines.controllers.law import Options
from baselines.controllers.tunable import Tunable
from baselines.learning import learners, presets
from baselines.learning.recipe import RUN_FILE
from baselines.policies.inspection import is_pair
from baselines.reporting.figures import Palette
from baselines.reporting.tables import point_title
from baselines.scoring.standings import Point
from baselines.storage.files import plain
from baselines.tasks.environments import is_env
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, values

_PLACEHOLDER = re.compile(r"\{([\w.]+)\}")


def named(
    label: str,
    source: str,
    options: Mapping[str, Options],
    generation: int = presets.GENERATION,
    wrapped: object = None,
) -> Contender:
    """Return the contender that a name or a path stands for. `options` are by label, or by a learner's algorithm."""
    own = {**options.get(label, {})}
    if source in CONTROLLERS:
        return NamedController(label, source, own, law=CONTROLLERS[source])
    if (name := source.removeprefix(TUNED)) in CONTROLLERS:
        return TunedController(label, name, own, law=CONTROLLERS[name])
    if source in presets.AGENTS:
        return OwnLearner(label, source, {**options.get(source.partition("-")[0], {}), **own}, generation)
    if (path := Path(source)).exists():
        is_model = path.is_file() or (not (path / RUN_FILE).exists() and any(path.glob("*/args.yml")))
        return (SavedModel if is_model else SavedRun)(label, source, own, wrapped)
    if os.path.isfile(f"{source}.zip"):
        return SavedModel(label, f"{source}.zip", own, wrapped)
    if ":" in source:
        return of_object(label, source, own, wrapped)
    if source.endswith(".zip"):
        raise InputError(f"unknown policy {source!r}: there is no such file")
    names = (*CONTROLLERS, *(TUNED + each for each in CONTROLLERS), *presets.AGENTS)
    raise InputError(
        f"unknown policy {source!r}{values.suggestion(source, names)}; known: {', '.join(CONTROLLERS)}, "
        f"tuned-<controller>, {', '.join(learners.NAMES)}, <agent>-<{'|'.join(presets.VARIANTS)}>, a run's folder, "
        "an RL Zoo folder, a model.zip, module:object"
    )


def of_object(label: str, source: str, options: Options, wrapped: object = None, given: Any = None) -> Contender:
    """Return the contender for the object `given`, or else for the one that `source` names as module:object."""
    found = values.import_object("policy", source) if given is None else given
    if isinstance(found, Tunable | Learner):
        return (UsersTunable if isinstance(found, Tunable) else UsersLearner)(label, source, options, given=given)
    return PythonObject(label, source, options, wrapped, given=given)


def contenders_of(label: str, listed: object, options: Mapping[str, Options], wrapped: object) -> list[Contender]:
    """Return the contenders for what `compare` is given under one label."""
    if isinstance(listed, Mapping):
        by_point = {point_key(key): _as_row(label, each, options, wrapped) for key, each in listed.items()}

        def at(point: Point) -> list[Contender] | None:
            # A shorter key holds for all the values of the later settings.
            key = point_key(tuple(point.values()))
            return next((by_point[key[:size]] for size in range(len(key), 0, -1) if key[:size] in by_point), None)

        return [PerPoint(label, "<a policy for each point>", {}, at)]
    return _as_row(label, listed, options, wrapped)


def _as_row(label: str, listed: object, options: Mapping[str, Options], wrapped: object) -> list[Contender]:
    if not (policies := listed if isinstance(listed, list | tuple) and not is_pair(listed) else [listed]):
        raise values.refuse(f"policies[{label!r}]", listed, "a policy, or a list of at least one")
    row = []
    for policy in policies:
        if is_env(policy):
            raise InputError(f"policies[{label!r}] lists an environment: write a pair as the tuple (policy, env)")
        if isinstance(policy, str | os.PathLike):
            row += _of_text(label, os.fspath(policy), options, presets.GENERATION, wrapped)
        elif policy is None:
            raise values.refuse(f"policies[{label!r}]", policy, "a policy")
        else:
            given = policy[0] if is_pair(policy) else policy
            # `plain` would read a system as a plant.
            source = f"<{type(given).__name__}>" if is_system(given) else plain(given)
            row.append(of_object(label, str(source), options.get(label, {}), wrapped, policy))
    return row


def _of_text(
    label: str, source: str, options: Mapping[str, Options], generation: int, wrapped: object = None
) -> list[Contender]:
    """Return the contenders for a name or a path. A pattern gives several seeds, and {SETTING} one for each point."""
    if Path(source).exists():
        return [named(label, source, options, generation, wrapped)]
    if _PLACEHOLDER.search(source):

        def at(point: Point) -> list[Contender] | None:
            if not set(_PLACEHOLDER.findall(source)) <= point.keys():
                return None
            path = _PLACEHOLDER.sub(lambda found: point_key(point[found[1]])[0], source)
            return _of_text(label, path, options, generation, wrapped)

        return [PerPoint(label, source, {}, at)]
    matches = sorted(glob.glob(source)) if glob.has_magic(source) else []
    return [named(label, each, options, generation, wrapped) for each in matches or [source]]


@dataclass(frozen=True, eq=False)
class PerPoint(Contender):
    """Other policies at each point of a sweep, such as models that were trained at each delay."""

    choose: Callable[[Point], list[Contender] | None] = lambda point: None

    def at(self, point: Point) -> list[Contender]:
        if (chosen := self.choose(point)) is None:
            where = point_title(point) or "this comparison, which varies nothing"
            raise InputError(
                f"{self.label} has no policy for {where}. Key each by its varied value, or by a tuple of them in the "
                "order of vary; in a path, write {SETTING} for the value"
            )
        return checked(chosen, {})


def split_label(text: object) -> tuple[str, str]:
    """Return the label and the source of "SOURCE" or "LABEL=SOURCE"."""
    if not isinstance(text, str) or not text:
        raise values.refuse("policy", text, "a name, a run's folder, a model.zip or module:object")
    label, _, source = (text, "", text) if "=" not in text or Path(text).exists() else text.rpartition("=")
    return label or source, source


def parse_contenders(
    texts: Iterable[object], options: Mapping[str, Options], generation: int = presets.GENERATION
) -> list[Contender]:
    """Return the contenders that a command line names. A label that is repeated stands for several training seeds."""
    labelled = map(split_label, texts)
    return checked([each for label, text in labelled for each in _of_text(label, text, options, generation)], options)


def checked(contenders: list[Contender], options: Mapping[str, Options]) -> list[Contender]:
    if not contenders:
        raise InputError("policies=[] is not allowed: name at least one")
    counts = Counter(each.label for each in contenders)
    copies = Counter((each.label, each.identity) for each in contenders)
    for each in contenders:
        if counts[each.label] > 1 and (not each.is_ready or copies[each.label, each.identity] > 1):
            raise InputError(
                f"the policy {each.label!r} is named twice: tell them apart by writing LABEL=POLICY. Only different "
                "trained models share a label, as the seeds of one algorithm"
            )
    algorithms = [each.algorithm for each in contenders if each.algorithm]
    values.known_keys("policy in the options", options, dict.fromkeys([*counts, *algorithms]))
    places = {label: iter(range(count)) for label, count in counts.items()}
    return [each.as_seed(next(places[each.label]), counts[each.label]) for each in contenders]


def palette_of(contenders: Iterable[Contender]) -> Palette:
    return Palette({each.label: each.style for each in contenders})


def usual_controllers(task: PlantTask, sweeping: bool = False) -> list[str]:
    """Return the controllers that suit the plant, with their default gains and tuned, as far as each asks for it."""
    nominal = task.settings().nominal_model
    suited = {
        name: kind
        for name, kind in CONTROLLERS.items()
        if not kind.unmet_need(nominal.tracking) and kind.is_worth_comparing(nominal)
    }
    forms = {name: kind.in_sweep if sweeping else kind.in_compare for name, kind in suited.items()}
    untuned = [name for name in forms if "plain" in forms[name]]
    return untuned + [TUNED + name for name in forms if "tuned" in forms[name]]


def usual_policies(task: PlantTask, options: Mapping[str, Options], sweeping: bool) -> tuple[list[str], list[str]]:
    """Return the usual policies, and notes on those that do not fit the period, which is no failure if none asked."""
    usual = usual_controllers(task, sweeping)
    notes = []
    for name in [] if sweeping else usual.copy():
        source = name.removeprefix(TUNED)
        quickest = {"order": 1, "steps": 1} if name != source and CONTROLLERS[source].has_scheme else {}
        try:
            if name not in options and source not in options:
                task.settings_for(Design.of(source, quickest))
        except InputError as error:
            usual.remove(name)
            notes.append(f"left out: {name}: {error}")
    return usual + [learners.NAMES[0]] * learning.is_available(), notes


def with_timesteps(
    texts: Sequence[object], options: Mapping[str, Options], timesteps: int | None, first_look: bool, generation: int
) -> tuple[list[Contender], dict[str, Options]]:
    """Return the contenders and their options, with the agents' steps filled in. 0 steps leave the agents out."""
    chosen = dict(options)
    for agent in parse_contenders(texts, options, generation):
        if agent.algorithm and timesteps == 0:
            chosen = {key: own for key, own in chosen.items() if key not in (agent.label, agent.algorithm)}
            texts = [text for text in texts if split_label(text)[0] != agent.label]
        elif agent.algorithm:
            shortened = first_look and "timesteps" not in agent.options
            if steps := timesteps or (shortened and learners.find_learner(agent.algorithm).first_look):
                chosen[agent.label] = {**chosen.get(agent.label, {}), "timesteps": steps}
    return parse_contenders(texts, chosen, generation), chosen
