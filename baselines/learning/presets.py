"""Hyperparameters, as plain values. This module imports no learning library."""

from collections.abc import Mapping
from typing import Any

from delay_gym import limits, values

_SHARED: dict[str, Any] = {
    "net_arch": [64, 64],
    "activation": "tanh",
    "normalize_observations": False,
    "normalize_rewards": False,
    # Training episodes are cut this short, which shows the agent more starts: most of the cost is there.
    "episode_steps": 50,
    # The training reward sees the cost times this, so the bounded reward still slopes where costs are high.
    "cost_scale": 0.5,
    "history": 0,
    "residual": None,
    "residual_options": None,
    "residual_scale": 0.3,
}
_OFF_POLICY = _SHARED | {
    "timesteps": 80_000,
    "n_envs": 16,
    "activation": "relu",
    "learning_rate": 2e-3,
    "gamma": 0.95,
    "batch_size": 256,
    "buffer_size": 300_000,
    "learning_starts": 2000,
    "gradient_steps": 2,
    "tau": 0.02,
}
PRESETS: Mapping[str, Mapping[str, Any]] = {
    "ppo": _SHARED
    | {
        "timesteps": 500_000,
        "n_envs": 64,
        "normalize_rewards": True,
        "learning_rate": 1.5e-3,
        "gamma": 0.95,
        "batch_size": 512,
        "n_steps": 64,
        "n_epochs": 8,
        "gae_lambda": 0.9,
        "clip_range": 0.2,
        "ent_coef": 0.01,
        "vf_coef": 0.5,
        "max_grad_norm": 0.5,
        "log_std_init": -1.0,
    },
    "sac": _OFF_POLICY | {"ent_coef": "auto_0.05"},
    "td3": _OFF_POLICY
    | {"timesteps": 160_000, "gamma": 0.9, "action_noise": 0.2, "target_policy_noise": 0.05, "policy_delay": 2},
}
# What a name such as "ppo-history" changes: (settings, hyperparameters).
VARIANTS: Mapping[str, tuple[Mapping[str, Any], Mapping[str, Any]]] = {
    **{mode: ({"observation": mode}, {}) for mode in ("measured", "augmented", "predicted", "state")},
    "history": ({}, {"history": 8}),
    "residual": ({}, {"history": 8, "residual": "auto"}),
}
AGENTS = (*PRESETS, *(f"{algorithm}-{variant}" for algorithm in PRESETS for variant in VARIANTS))

_WHOLE = {
    "timesteps": (1, 10**10),
    "n_envs": (1, 65_536),
    "episode_steps": (1, limits.EPISODE_STEPS),
    "history": (0, 1000),
    "batch_size": (2, 2**20),
    "n_steps": (2, 100_000),
    "n_epochs": (1, 1000),
    "buffer_size": (1, 10**7),
    "learning_starts": (0, 10**9),
    "gradient_steps": (1, 10_000),
    "policy_delay": (1, 100),
}
_MOST_ROLLOUT_STEPS = 10**7


def hyperparameters(agent: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Of an agent such as "ppo" or "sac-history"."""
    algorithm, _, variant = values.choice("agent", agent, AGENTS).partition("-")
    preset = {**PRESETS[algorithm], **(VARIANTS[variant][1] if variant else {})}
    chosen = preset | values.known_keys(f"{algorithm} option", overrides, preset)
    checked = {key: _checked(key, value, algorithm) for key, value in chosen.items()}
    if checked["n_envs"] * checked.get("n_steps", 1) > _MOST_ROLLOUT_STEPS:
        raise values.refuse("n_steps", checked["n_steps"], f"at most {_MOST_ROLLOUT_STEPS:,} divided by n_envs")
    return checked


def variant_settings(agent: str) -> Mapping[str, Any]:
    variant = agent.partition("-")[2]
    return VARIANTS[variant][0] if variant else {}


def _checked(key: str, value: Any, algorithm: str) -> Any:
    if key in ("residual", "residual_options"):
        return value
    if key in _WHOLE:
        return values.whole(key, value, *_WHOLE[key])
    if key.startswith("normalize"):
        return values.flag(key, value)
    if key == "activation":
        return values.choice(key, value, ["tanh", "relu"])
    if key == "net_arch":
        widths = value if values.is_sequence(value) else [value]
        if len(widths) > 16:
            raise values.refuse(key, value, "a list of at most 16 layer widths")
        return [values.whole(key, width, 1, 4096) for width in widths]
    if key == "ent_coef" and algorithm == "sac" and isinstance(value, str) and value.partition("_")[0] == "auto":
        values.number("the start of ent_coef", value.partition("_")[2] or 1, positive=True)
        return value
    if key == "log_std_init":
        return values.number(key, value, low=-20, high=5)
    return values.number(key, value, low=0, high=1 if key in ("gamma", "gae_lambda", "tau", "learning_rate") else 1000)
