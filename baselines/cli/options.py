"""The commands and their options, as data. Flags, settings files and help all come from here."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Option:
    placeholder: str | None  # None: a switch
    help: str
    default: object = None
    repeated: bool = False


OPTIONS = {
    "env": Option(
        "ID",
        "an environment's id, or module:object for a plant; train and export take any Gymnasium id, and evaluate, "
        "compare and sweep also A,B (DelayedDoubleIntegrator-v0)",
    ),
    "policies": Option("A,B", "the policies, instead of the usual ones"),
    "policy": Option(
        "POLICY",
        "one more: [LABEL=] a name, a run's folder, a model.zip or module:object; a pattern, or a label given again, "
        "adds seeds",
        (),
        True,
    ),
    "option": Option("POLICY.KEY=VALUE", "a gain or hyperparameter; without POLICY where there is only one", (), True),
    "vary": Option(
        "SETTING=A,B", "values to sweep, as a list or START:STOP:STEP; reference.omega=1,2 works too", (), True
    ),
    "episodes": Option("N", "episodes to score each policy on", 100),
    "episode_seed": Option("N", "seed of the first scored episode", 1_000_000),
    "timesteps": Option("N", "environment steps to train for; 0 leaves agents out (the preset's; compare: 150000)"),
    "seed": Option("N", "the first training seed", 0),
    "seeds": Option("N", "training seeds per agent (sweep, suite: 3; otherwise 1)"),
    "jobs": Option("N", "processes (compare: 1; otherwise all usable cores)"),
    "scheduler": Option("ADDRESS", "of a Dask scheduler, to use its cluster"),
    "out": Option("DIR", "folder for the results (a new one under runs/; evaluate, analyze: none)"),
    "overwrite": Option(None, "replace results in --out that were made with other settings", False),
    "one_by_one": Option(None, "play your own policies one episode at a time, never in a batch", False),
    "access": Option(
        "WHAT",
        "if nominal is not the truth: model designs, tunes and trains all on the model, and truth on the truth "
        "(designs on the model, tunes and trains on the truth)",
    ),
    "observe_actions": Option("N", "with another's environment: how many past actions your policies observe"),
    "observe_ages": Option("VALUE", "with another's environment: true shows your policies how old things are"),
    "delay_reward": Option("VALUE", "with another's environment: true lets each reward travel with its observation"),
    "neutral_action": Option("VALUE", "with another's environment: what acts until the first action arrives, or hold"),
    "time_here": Option(None, "take C_f, C_0 and C_eta from timing on this machine", False),
    "slowdown": Option("X", "how many times slower the target hardware is; implies --time-here"),
    "suite": Option("VERSION", "v1, or v2, whose tasks are harder (v1)", "v1"),
    "tasks": Option("A,B", "only these tasks of the suite, which is not citable (all)"),
    "quick": Option(None, "few episodes and little training, which is not citable", False),
    "recompute": Option(None, "play the opponents and find the yardsticks, in place of the shipped results", False),
    "merge": Option(None, "take suite folders in place of policies, and put them into one table", False),
    "widths": Option("N,N", "of the networks' layers (4,8,16,32,64,128)", "4,8,16,32,64,128"),
    "operation_times": Option("S,S", "of one multiply-add on each hardware (3us,10ns)", "3us,10ns"),
    "gif": Option("FILE", "save an animation instead of opening a window"),
    "input": Option("COLUMN", "what was sent to the rig: a name, or an index from 0; or several", None, True),
    "output": Option("COLUMN", "what was measured; or several", None, True),
    "time": Option("COLUMN", "numbers, or dates and times (the column named like a time)"),
    "time_unit": Option("UNIT", "of the time's numbers, if the file states none: ms, min, 10ms and so on (s)"),
    "rest_input": Option("VALUE", "the input before the first row, with the rig at rest; or one for each", None, True),
    "period": Option("SECONDS", "between rows, in place of a time column"),
    "model": Option("NAME", "lag, two-lags, two-lags-zero, oscillating, integrator or integrator-lag (the simplest)"),
}
_SCORING = ("episodes", "episode_seed", "out", "overwrite")
_WRAPPING = ("observe_actions", "observe_ages", "delay_reward", "neutral_action")
_PLAYING = ("one_by_one", *_WRAPPING)
_COMPARING: tuple[str, ...] = ("env", "policies", "policy", "option", "timesteps", "seed", "seeds", "access", "jobs")
_COMPARING += (*_PLAYING, *_SCORING)


@dataclass(frozen=True)
class Command:
    summary: str
    example: str
    options: tuple[str, ...]
    # (name, nargs, help)
    positional: tuple[str, str, str] | None = None
    takes_settings: bool = True


_POLICY_HELP = "a controller, tuned-<controller>, a run's or RL Zoo's folder, a model.zip or module:object"
_AGENT_HELP = "ppo (the default), sac, td3, dida, bpql or apg; add -history, -residual or a mode, as in ppo-predicted"
_METHOD_HELP = "one of our policies, or module:object for a Tunable or a train(env_id, settings, seed)"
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
        ("env", "option", "timesteps", "seed", "access", *_WRAPPING, "out", "overwrite"),
        ("agent", "?", _AGENT_HELP),
    ),
    "evaluate": Command(
        "Score policies. A run is scored on its own settings, unless flags change them.",
        "evaluate runs/sac --loss 0.3",
        ("env", "option", "access", *_PLAYING, *_SCORING),
        ("policies", "*", _POLICY_HELP),
    ),
    "analyze": Command(
        "Print exact stability margins, and recommend a predictor's scheme.",
        "analyze --system-delay 0.3 --slowdown 50",
        ("env", "policies", "option", "time_here", "slowdown", "out", "overwrite"),
    ),
    "paper": Command(
        "Redraw the paper's studies, and check its claims.",
        "paper --out runs/paper",
        ("out", "overwrite"),
        takes_settings=False,
    ),
    "suite": Command(
        "Score policies on the frozen tasks, for one number to cite.",
        "suite mine:train --suite v2 --out runs/suite",
        (
            "suite",
            "tasks",
            "seeds",
            "quick",
            "access",
            "recompute",
            "merge",
            "jobs",
            "scheduler",
            "one_by_one",
            "out",
            "overwrite",
        ),
        ("policies", "*", _METHOD_HELP),
        takes_settings=False,
    ),
    "tradeoff": Command(
        "Draw cost against network width, when every multiply-add takes time.",
        "tradeoff dida --scenario uncertain --operation-times 3us,10ns",
        ("env", "widths", "operation_times", "timesteps", "seed", "seeds", "jobs", *_SCORING),
        ("agent", "?", "the learner (dida); without settings, the scenario is uncertain"),
    ),
    "identify": Command(
        "Fit a plant to a rig's recording, and write settings for it.",
        "identify rig.csv --input Q1 --output T1 --out rig",
        ("input", "output", "time", "time_unit", "period", "rest_input", "model", "out", "overwrite"),
        ("recording", "?", "a table of time, inputs and outputs, such as a CSV file"),
        takes_settings=False,
    ),
    "export": Command(
        "Write a controller as C, or a trained agent as ONNX, for use on a rig.",
        "export tuned-pid --config rig/settings.toml --out deploy",
        ("env", "option", "access", *_WRAPPING, "out", "overwrite"),
        ("policies", "?", "a controller, tuned-NAME, a run's or RL Zoo's folder, a model.zip or module:object"),
    ),
    "watch": Command(
        "Show one episode of each policy, side by side.",
        "watch baseline predictive --system-delay 0.4 --gif delay.gif",
        ("env", "option", "episode_seed", "gif", "overwrite"),
        ("policies", "*", _POLICY_HELP),
    ),
}
