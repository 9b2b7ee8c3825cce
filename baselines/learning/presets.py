"""An agent's name, such as "ppo-history", as checked hyperparameters."""

from collections.abc import Mapping

from baselines.learning import learners
from baselines.learning.learners.base import Hyperparameters
from delay_gym import InputError, limits, values
from delay_gym.settings.parsers import OBSERVATIONS

# A variant that names a kind of observation changes that setting. The others are each learner's own.
VARIANTS = (*OBSERVATIONS, "history", "residual")
AGENTS = (*learners.NAMES, *(f"{algorithm}-{variant}" for algorithm in learners.NAMES for variant in VARIANTS))
# Counts the changes of the presets. A stored sweep names the one that it was begun with.
GENERATION = 2
_FIRST_VARIANTS: Mapping[str, Hyperparameters] = {"history": {"history": 8}}

_WHOLE = {
    "timesteps": (1, 10**10),
    "n_envs": (1, 65_536),
    "episode_steps": (1, limits.EPISODE_STEPS),
    "history": (0, 1000),
    "changes": (0, 1000),
    "memory_size": (1, 4096),
    "batch_size": (2, 2**20),
    "n_steps": (2, 100_000),
    "n_epochs": (1, 1000),
    "buffer_size": (1, 10**7),
    "learning_starts": (0, 10**9),
    "gradient_steps": (1, 10_000),
    "policy_delay": (1, 100),
}
_MOST_ROLLOUT_STEPS = 10**7


def hyperparameters(agent: str, overrides: Mapping[str, object], generation: int = GENERATION) -> Hyperparameters:
    algorithm, _, variant = values.choice("agent", agent, AGENTS).partition("-")
    learner = learners.find_learner(algorithm)
    if variant and variant not in (*OBSERVATIONS, *learner.variants):
        raise InputError(
            f"{algorithm} has no variant {variant!r}; it has {', '.join([*OBSERVATIONS, *learner.variants])}"
        )
    preset = {**learner.preset, **learner.variants.get(variant, {})}
    few = (
        values.whole("timesteps", overrides.get("timesteps", preset["timesteps"]), *_WHOLE["timesteps"])
        < learner.few_timesteps
    )
    if learner.first_preset and (generation == 1 or few):
        preset = {**learner.first_preset, **{**learner.variants, **_FIRST_VARIANTS}.get(variant, {})}
    if overrides.get("history") or overrides.get("residual"):
        preset["changes"] = 0
    chosen = preset | values.known_keys(f"{algorithm} option", overrides, preset)
    checked: Hyperparameters = {key: _checked(key, value) for key, value in chosen.items()}
    if checked["n_envs"] * checked.get("n_steps", 1) > _MOST_ROLLOUT_STEPS:
        raise values.refuse("n_steps", checked["n_steps"], f"at most {_MOST_ROLLOUT_STEPS:,} divided by n_envs")
    if isinstance(checked.get("ent_coef"), str) and not isinstance(preset["ent_coef"], str):
        raise values.refuse("ent_coef", checked["ent_coef"], f"a number for {algorithm}")
    if checked["changes"] and (checked["history"] or checked.get("residual")):
        raise values.refuse("changes", checked["changes"], "0 with a history or a residual")
    return checked


def variant_settings(agent: str) -> Mapping[str, object]:
    variant = agent.partition("-")[2]
    return {"observation": variant} if variant in OBSERVATIONS else {}


def _checked(key: str, value: object) -> object:
    if key == "residual" or key.endswith("_options") or (value is None and key in ("episode_steps", "gamma")):
        return value
    if key in _WHOLE:
        return values.whole(key, value, *_WHOLE[key])
    if key.startswith("normalize"):
        return values.flag(key, value)
    if key == "activation":
        return values.choice(key, value, ["tanh", "relu"])
    if key.endswith("_arch"):
        widths = value if values.is_sequence(value) else [value]
        if len(widths) > 16:
            raise values.refuse(key, value, "a list of at most 16 layer widths")
        return [values.whole(key, width, 1, 4096) for width in widths]
    if key == "ent_coef" and isinstance(value, str) and value.partition("_")[0] == "auto":
        values.number("the start of ent_coef", value.partition("_")[2] or 1, positive=True)
        return value
    if key in ("log_std_init", "target_entropy"):
        return values.number(key, value, low=-20, high=5)
    return values.number(key, value, low=0, high=1 if key in ("gamma", "gae_lambda", "tau", "learning_rate") else 1000)
