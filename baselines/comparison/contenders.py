"""The line-up: who the user names, who takes part when the user does not say, and how long the agents train."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from baselines import learning
from baselines.comparison.base import Contender
from baselines.comparison.laws import TUNED, NamedController, TunedController
from baselines.comparison.ready import PythonObject, SavedModel, SavedRun
from baselines.comparison.trained import OwnLearner
from baselines.controllers import CONTROLLERS
from baselines.controllers.design import Design
from baselines.controllers.law import Options
from baselines.learning import learners, presets
from baselines.learning.recipe import RUN_FILE
from baselines.reporting.figures import Palette
from baselines.tasks.plant_task import PlantTask
from delay_gym import InputError, values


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
        return PythonObject(label, source, own, wrapped)
    if source.endswith(".zip"):
        raise InputError(f"unknown policy {source!r}: there is no such file")
    names = (*CONTROLLERS, *(TUNED + each for each in CONTROLLERS), *presets.AGENTS)
    raise InputError(
        f"unknown policy {source!r}{values.suggestion(source, names)}; known: {', '.join(CONTROLLERS)}, "
        f"tuned-<controller>, {', '.join(learners.NAMES)}, <agent>-<{'|'.join(presets.VARIANTS)}>, a run's folder, "
        "an RL Zoo folder, a model.zip, module:object"
    )


def split_label(text: object) -> tuple[str, str]:
    """Return the label and the source of "SOURCE" or "LABEL=SOURCE"."""
    if not isinstance(text, str) or not text:
        raise values.refuse("policy", text, "a name, a run's folder, a model.zip or module:object")
    label, _, source = (text, "", text) if "=" not in text or Path(text).exists() else text.rpartition("=")
    return label or source, source


def parse_contenders(
    texts: Iterable[object], options: Mapping[str, Options], generation: int = presets.GENERATION
) -> list[Contender]:
    """Return the contenders. A pattern such as "mine=runs/*/model.zip", or a repeated label, gives several seeds."""
    contenders = []
    for label, source in map(split_label, texts):
        matches = sorted(glob.glob(source)) if glob.has_magic(source) and not Path(source).exists() else []
        contenders += [named(label, each, options, generation) for each in matches or [source]]
    return checked(contenders, options)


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
