"""An agent's name, such as "ppo-history", as checked hyperparameters."""

from collections.abc import Mapping
from typing import Any

from baselines.learning import learners
from baselines.learning.hyperparameters import Hyperparameters, Timesteps, checked
from baselines.scoring.standings import Style
from baselines.tasks.choosing import with_model
from baselines.tasks.gym_task import GymTask
from baselines.tasks.task import Task
from delay_gym import InputError, values
from delay_gym.settings.parsers import OBSERVATIONS

# A variant that names a kind of observation changes that setting. The others are each learner's own.
VARIANTS = (*OBSERVATIONS, "history", "residual")
AGENTS = (*learners.NAMES, *(f"{algorithm}-{variant}" for algorithm in learners.NAMES for variant in VARIANTS))
# Counts the changes of the presets. A stored sweep names the one that it was begun with.
GENERATION = 3
_FIRST_VARIANTS = {"history": {"history": 8}}


def choose(
    agent: str, overrides: Mapping[str, object], generation: int = GENERATION, task: Task | None = None
) -> Hyperparameters:
    """Return the learner's preset for the task, changed by the variant and then by the overrides."""
    algorithm, _, variant = values.choice("agent", agent, AGENTS).partition("-")
    learner = learners.find_learner(algorithm)
    if variant and variant not in (allowed := (*OBSERVATIONS, *learner.variants)):
        raise InputError(f"{algorithm} has no variant {variant!r}; it has {', '.join(allowed)}")
    preset = learner.preset.with_options(learner.variants.get(variant, {}))
    timesteps = checked("timesteps", overrides.get("timesteps", preset.timesteps), Timesteps)
    generation = 1 if timesteps < learner.few_timesteps else generation
    if last := min((each for each in learner.earlier_presets if each >= generation), default=None):
        variants = {**learner.variants, **(_FIRST_VARIANTS if last == 1 else {})}
        preset = learner.earlier_presets[last].with_options(variants.get(variant, {}))
    if isinstance(task, GymTask):
        if learner.gym_preset is None or variant not in ("", "measured", "augmented"):
            with_model(task, agent)
        preset = learner.preset_in(task)
    options = values.known_keys(f"{algorithm} option", overrides, vars(preset))
    if options.get("history") or options.get("residual"):
        options.setdefault("changes", 0)
    return preset.with_options(options)


def hyperparameters(
    agent: str, overrides: Mapping[str, object], generation: int = GENERATION, task: Task | None = None
) -> dict[str, Any]:
    """Return what `choose` gives, as a plain dict to hash and to store."""
    return choose(agent, overrides, generation, task).stored()


def style_of(agent: str) -> Style:
    """Return how an agent is drawn: in its learner's colour, with a line for its variant."""
    algorithm, _, variant = agent.partition("-")
    return Style(learners.LISTED[algorithm].colour, {"": "-", "history": "-.", "residual": "--"}.get(variant, ":"))
