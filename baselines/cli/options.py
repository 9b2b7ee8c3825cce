"""The commands and their options, as data. Flags, settings files and help all come from here."""

from dataclasses import dataclass
from typing import Any

# name: (placeholder, help). A value is JSON, or text; "a,b" is a list.
SETTINGS = {
    "scenario": ("NAME", "nominal, long-delay, wireless or uncertain"),
    "system_delay": ("S", "travel time of a command, in s or as 200ms; LOW,HIGH draws it per episode (0.2)"),
    "computation_delay": ("S", "in s, for every policy; or hardware, '{\"model_time\": 0.001}' (each pays its own)"),
    "sample_period": ("S", "in s, or asap (0.1)"),
    "actuator_rate": ("R", "in 1/s, or LOW,HIGH; inf is no lag (5)"),
    "gain": ("B", "of the actuator, or LOW,HIGH (1)"),
    "reference": ("KIND", "sine, sum_of_sines, chirp, smooth_step, constant, a JSON object or module:object (sine)"),
    "max_command": ("U", "limit of the command (5)"),
    "max_error": ("E", "tracking error that ends an episode, or none (5)"),
    "duration": ("S", "of an episode, in s (20)"),
    "observation": ("MODE", "measured, augmented, predicted or state (augmented)"),
    "reward": ("KIND", "bounded or quadratic (bounded)"),
    "error_weights": ("W,W", "of each state's squared error in the cost (1,0.1)"),
    "command_weight": ("W", "of the squared command in the cost (0.001)"),
    "jitter": ("S", "extra delay per command, uniform up to this many s; or a JSON object (0)"),
    "loss": ("P", "probability that a command is lost; or a JSON object for bursts (0)"),
    "computation_jitter": ("S", "extra computation time, as --jitter (0)"),
    "latency_trace": ("FILE", 'CSV or ping output to replay; or \'{"path": "log.csv", "unit": "ms"}\''),
    "measurement_delay": ("S", "age of a measurement, in s (0)"),
    "measurement_noise": ("STD", "standard deviation, one for all states or one for each (0)"),
    "disturbance": ("F", "constant force, LOW,HIGH, or a JSON object for gusts (0)"),
    "nominal": ("JSON", "what policies believe, as in '{\"system_delay\": 0.25}' (the truth)"),
    "reveal": ("BOOL", "true shows the drawn delay, rate and gain in the observation (false)"),
    "plant": ("PLANT", "module:object, or [A, B] as JSON"),
}


@dataclass(frozen=True)
class Option:
    placeholder: str | None  # None: a switch
    help: str
    default: Any = None
    repeated: bool = False


OPTIONS = {
    "env": Option("ID", "an environment's id, or module:object for a plant (DelayedDoubleIntegrator-v0)"),
    "policies": Option("A,B", "the policies, instead of the usual ones"),
    "policy": Option("POLICY", "one more: [LABEL=] a name, a run's folder, a model.zip or module:object", (), True),
    "option": Option("POLICY.KEY=VALUE", "a gain or hyperparameter; without POLICY where there is only one", (), True),
    "vary": Option(
        "SETTING=A,B", "values to sweep, as a list or START:STOP:STEP; reference.omega=1,2 works too", (), True
    ),
    "episodes": Option("N", "episodes to score each policy on", 100),
    "episode_seed": Option("N", "seed of the first scored episode", 1_000_000),
    "timesteps": Option("N", "environment steps to train for; 0 leaves agents out (the preset's; compare: 150000)"),
    "seed": Option("N", "the first training seed", 0),
    "seeds": Option("N", "training seeds per agent (compare: 1, sweep: 3)"),
    "jobs": Option("N", "processes (compare: 1, sweep: all cores)"),
    "scheduler": Option("ADDRESS", "of a Dask scheduler, to use its cluster"),
    "out": Option("DIR", "folder for the results (a new one under runs/; evaluate, analyze: none)"),
    "overwrite": Option(None, "replace results in --out that were made with other settings", False),
    "time_here": Option(None, "take C_f, C_0 and C_eta from timing on this machine", False),
    "slowdown": Option("X", "how many times slower the target hardware is; implies --time-here"),
    "gif": Option("FILE", "save an animation instead of opening a window"),
}
_SCORING = ("episodes", "episode_seed", "out", "overwrite")
_COMPARING = ("env", "policies", "policy", "option", "timesteps", "seed", "seeds", "jobs", *_SCORING)


@dataclass(frozen=True)
class Command:
    summary: str
    example: str
    options: tuple[str, ...]
    # (name, nargs, help)
    positional: tuple[str, str, str] | None = None


_POLICY_HELP = "a controller, tuned-<controller>, a run's folder, a model.zip or module:object"
COMMANDS = {
    "compare": Command(
        "Train PPO and rank it among the controllers.", "compare --system-delay 300ms --out runs/slow-link", _COMPARING
    ),
    "sweep": Command(
        "Compare policies over a grid of settings and several training seeds.",
        "sweep --vary system_delay=0:1:0.25 --policies baseline,tuned-predictive,ppo --out runs/delays",
        ("vary", *_COMPARING, "scheduler"),
    ),
    "train": Command(
        "Train one agent into a run's folder.",
        "train sac --scenario wireless --option gamma=0.97 --out runs/sac",
        ("env", "option", "timesteps", "seed", "out", "overwrite"),
        (
            "agent",
            "?",
            "ppo (the default), sac or td3; add -history, -residual or an observation mode, as in ppo-predicted",
        ),
    ),
    "evaluate": Command(
        "Score policies. A run is scored on its own settings, unless flags change them.",
        "evaluate runs/sac --loss 0.3",
        ("env", "option", *_SCORING),
        ("policies", "*", _POLICY_HELP),
    ),
    "analyze": Command(
        "Print exact stability margins, and recommend a predictor's scheme.",
        "analyze --system-delay 0.3 --slowdown 50",
        ("env", "policies", "option", "time_here", "slowdown", "out", "overwrite"),
    ),
    "paper": Command(
        "Redraw the paper's studies, and check its claims.", "paper --out runs/paper", ("out", "overwrite")
    ),
    "watch": Command(
        "Show one episode of each policy, side by side.",
        "watch baseline predictive --system-delay 0.4 --gif delay.gif",
        ("env", "option", "episode_seed", "gif", "overwrite"),
        ("policies", "*", _POLICY_HELP),
    ),
}
