"""A `Program` as C99, and a `main` that tests it."""

from collections.abc import Iterator
from string import Template

import numpy as np

from baselines.controllers.base import Controller
from baselines.exporting.linear.c_plan import Columns, plan_fields
from baselines.exporting.linear.c_text import comment, filled, number, table, wrapped
from baselines.exporting.linear.reading import Program
from baselines.exporting.linear.replay import Episode
from delay_gym.estimation.kalman import KalmanFilter
from delay_gym.values import Array

# For each operation: what its arguments are called, and its result's entry i. `k` counts the operations.
_OPERATIONS = {
    "clipped": (["wanted"], "{clip}wanted{k}[i], i)"),
    "excess": (["wanted"], "wanted{k}[i] - {clip}wanted{k}[i], i)"),
    "unless_winding_up": (["change", "beyond"], "change{k}[i] * beyond{k}[i] > 0 ? 0 : change{k}[i]"),
    "corrections": (["innovation"], "correction(state->steps, i, innovation{k})"),
}
_SIZES = {"measurement": "CONTROLLER_MEASUREMENTS", "preview": "CONTROLLER_PREVIEW * CONTROLLER_REFERENCES"}
_CORRECTION = Template("""
/* The Kalman filter's gain at each step. The last one stays. */
static const double gains[$steps][$rows][CONTROLLER_MEASUREMENTS] = $gains;

static double correction(unsigned step, int row, const double *innovation)
{
    const double *gain = gains[step < $steps ? step : $steps - 1][row];
    double sum = 0;
    for (int j = 0; j < CONTROLLER_MEASUREMENTS; ++j) sum += gain[j] * innovation[j];
    return sum;
}
""")


def c_files(program: Program, episode: Episode, about: list[str]) -> dict[str, str]:
    """Return the text of each C file by its name. `about` are the paragraphs that open the header."""
    controller = program.controller
    stated = controller.stated
    ends = np.cumsum([0, *program.signals.values()])
    correction = ""
    steps = 1
    if isinstance(controller.estimator, KalmanFilter):
        gains = controller.estimator.gains[:, 0]
        steps = len(gains)
        correction = _CORRECTION.substitute(steps=steps, rows=gains.shape[1], gains=table(gains))
    sizes = {name: _SIZES.get(name, "CONTROLLER_REFERENCES") for name in program.signals}
    columns = Columns()
    fields = {
        "about": "\n *\n".join(comment(paragraph) for paragraph in about),
        "period": number(stated.period),
        "measurements": program.signals["measurement"],
        "references": program.signals["reference"],
        "preview": f"\n#define CONTROLLER_PREVIEW {stated.preview_steps}" * ("preview" in program.signals),
        "commands": stated.plant.inputs,
        "ages": controller.kept_ages,
        # C has no empty arrays.
        "memory": max(controller.all_memory_rows, 1),
        "parameters": ",\n    ".join(f"const double {name}[{size}]" for name, size in sizes.items()),
        "arguments": ", ".join(program.signals),
        "unused": " ".join(f"(void){name};" for name in (*program.signals, "memory")),
        "all_finite": " && ".join(f"all_finite({name}, {size})" for name, size in sizes.items()),
        "lowest": table(stated.limits[0][:, 0]),
        "highest": table(stated.limits[1][:, 0]),
        "resting": table(stated.trim[:, 0]),
        "correction": correction,
        "counted": steps,
        "first": "\n".join(_statements(program, program.first, columns)),
        "later": "\n".join(_statements(program, program.later, columns)),
        "episode": table(np.hstack([episode.signals, episode.commands])),
        "width": ends[-1] + stated.plant.inputs,
        "recorded": ", ".join(f"row + {start}" for start in ends[:-1]),
        "command_at": ends[-1],
        "tolerance": table(episode.tolerance),
    }
    fields |= _limits(controller) if controller.is_constrained else {"limits": "", "sending": ""}
    fields |= plan_fields(program, columns)
    return {name: filled(name, fields) for name in ("controller.h", "controller.c", "replay.c")}


def _limits(controller: Controller) -> dict[str, str]:
    """Return the C for a rate limit and a deadband."""
    stated = controller.stated
    columns = {
        # C99 has no literal for inf, and no command can move further than this.
        "move": np.minimum(stated.move, 4 * stated.reach),
        "deadband": stated.deadband,
        "added": stated.deadband * controller.inverts,
        "crossing": stated.crossing,
    }
    return {
        "limits": filled("limits.c", {name: table(column[:, 0]) for name, column in columns.items()}),
        "sending": "\n        (void)deadband;\n"
        "        for (int i = 0; i < CONTROLLER_COMMANDS; ++i) next[i] = as_sent(state, next[i], i);",
    }


def _statements(program: Program, matrix: Array, columns: Columns) -> Iterator[str]:
    """Yield the C statements that fill `command` and `memory`. A plan's matrix is added to `columns`."""
    controller = program.controller
    inputs = controller.stated.plant.inputs
    names = ["", *(f"{name}[{i}]" for name, size in program.signals.items() for i in range(size))]
    clip, sent = "clip(", "state->sent[{age}][{i}]"
    if controller.is_constrained:
        clip = "clip_move(state, "
        sent = f"behind({sent}, deadband[{{i}}], {{i}})" if controller.stated.constraints.has_deadband else sent
    names += [sent.format(age=age, i=i) for age in range(controller.kept_ages) for i in range(inputs)]
    names += [f"state->memory[{i}]" for i in range(controller.all_memory_rows)]
    for k, operation in enumerate(program.operations):
        *blocks, matrix = np.split(matrix, np.cumsum(operation.arguments))
        result = "command"
        if operation is not program.operations[-1]:
            result = f"{operation.name}{k}"
            yield f"        double {result}[{operation.size}];"
        if operation.name == "planned":
            free, pressure = blocks
            yield from columns.product(f"free{k}", free, names)
            # The solver turns the memory that follows the command into the next.
            yield from _assignments(result, np.pad(pressure, [(inputs, 0), (0, 0)]), names)
            yield f"        plan(state, free{k}, {result});\n"
        else:
            arguments, entry = _OPERATIONS[operation.name]
            for argument, block in zip(arguments, blocks, strict=True):
                yield f"        double {argument}{k}[{len(block)}];"
                yield from _assignments(f"{argument}{k}", block, names)
            yield f"        for (int i = 0; i < {operation.size}; ++i) {result}[i] = {entry.format(k=k, clip=clip)};\n"
        names += [f"{result}[{i}]" for i in range(operation.size)]
    yield from _assignments("memory", matrix, names)


def _assignments(array: str, matrix: Array, names: list[str]) -> Iterator[str]:
    for i, row in enumerate(matrix):
        terms = [_term(weight, name) for weight, name in zip(row[: len(names)], names, strict=True) if weight] or ["0"]
        yield wrapped([f"{array}[{i}] = {terms[0].removeprefix('+ ')}", *terms[1:]], " " * 8, " " * 12) + ";"


def _term(weight: float, name: str) -> str:
    # The digits after these are the rounding of the probes.
    size = float(f"{abs(weight):.15g}")
    factors = [name] if name and size == 1 else filter(None, [number(size), name])
    return ("- " if weight < 0 else "+ ") + " * ".join(factors)
