"""Who takes part when the user does not say, and how long the agents train."""

from collections.abc import Mapping, Sequence

from baselines import learning
from baselines.comparison.contenders import TUNED, Contender, parse_contenders, split_label, usual_controllers
from baselines.controllers import CONTROLLERS
from baselines.controllers.base import Options
from baselines.learning.learners import NAMES, find_learner
from baselines.scoring.task import Task
from delay_gym import InputError


def usual_policies(task: Task, options: Mapping[str, Options], sweeping: bool) -> tuple[list[str], list[str]]:
    """And notes on those left out: a controller that was not asked for, and does not fit the period, is no failure."""
    usual, notes = usual_controllers(task, sweeping), []
    for name in [] if sweeping else usual.copy():
        source = name.removeprefix(TUNED)
        quickest = {"order": 1, "steps": 1} if name != source and CONTROLLERS[source].has_scheme else {}
        try:
            if name not in options and source not in options:
                task.settings_for(source, quickest)
        except InputError as error:
            usual.remove(name)
            notes.append(f"left out: {name}: {error}")
    return usual + [NAMES[0]] * learning.is_available(), notes


def with_timesteps(
    texts: Sequence[object], options: Mapping[str, Options], timesteps: int | None, first_look: bool, generation: int
) -> tuple[list[Contender], dict[str, Options]]:
    """`timesteps` of 0 leaves the agents out."""
    chosen = dict(options)
    agents = {each.label: each for each in parse_contenders(texts, options, generation) if each.kind == "agent"}
    for label, agent in agents.items():
        algorithm = agent.source.partition("-")[0]
        if timesteps == 0:
            chosen = {key: own for key, own in chosen.items() if key not in (label, algorithm)}
            continue
        usual = find_learner(algorithm).first_look if first_look and "timesteps" not in agent.options else None
        if steps := timesteps or usual:
            chosen[label] = {**chosen.get(label, {}), "timesteps": steps}
    kept = [text for text in texts if timesteps != 0 or split_label(text)[0] not in agents]
    return parse_contenders(kept, chosen, generation), chosen
