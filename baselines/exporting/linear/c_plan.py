"""The plan of `mpc` as C: its tables, its solver, and the bound on its work."""

from collections.abc import Iterator

import numpy as np

from baselines.controllers.optimal.projections import RELAXATION, OntoBox, OntoLimits
from baselines.exporting.linear.c_text import filled, table
from baselines.exporting.linear.reading import Program, solver_of
from delay_gym.values import Array

# A pass makes one limit active or releases one. This many are allowed for each limit that can be active at once.
_PASSES_PER_LIMIT = 8
# Rows or columns that differ by less than this share of their size are stored once.
_SAME = 1e-12
_ADD = """

static void add(double *sum, const double *terms, double factor, int count)
{
    for (int i = 0; i < count; ++i) sum[i] += factor * terms[i];
}
"""


class Columns:
    """The columns of the matrices that give the free plan. The first step and the later ones share most of them."""

    def __init__(self) -> None:
        self.stored: list[Array] = []

    def product(self, array: str, matrix: Array, names: list[str]) -> Iterator[str]:
        """Yield the statements that declare `array` as the matrix times the values of these names."""
        yield f"        double {array}[{len(matrix)}] = {{0}};"
        for column, name in zip(matrix.T, names, strict=False):
            if column.any():
                yield f"        add({array}, columns[{self._index(column)}], {name or 1}, {len(column)});"

    def _index(self, column: Array) -> int:
        for index, other in enumerate(self.stored):
            if _is_same(column, other):
                return index
        self.stored.append(column)
        return len(self.stored) - 1


def plan_fields(program: Program, columns: Columns) -> dict[str, str]:
    """Return what the templates hold of a plan, once the statements have filled `columns`."""
    fields = {"plan": "", "passes": "", "work": "", "status": "!valid"}
    solver = solver_of(program.controller)
    if solver is None:
        return fields
    stored = np.array(columns.stored)
    fields["plan"] = (
        "\n/* What each input adds to the free plan, which is the best one without limits. */\n"
        f"static const double columns[{len(stored)}][{stored.shape[1]}] = {table(stored)};{_ADD}"
    )
    if isinstance(solver, OntoBox):
        fields["plan"] += _onto_box(solver)
        return fields
    passes = f"#define CONTROLLER_MOST_PASSES {_PASSES_PER_LIMIT * _most_active(solver)}"
    return {
        "plan": fields["plan"] + _onto_limits(solver),
        "passes": f"\n#ifndef CONTROLLER_MOST_PASSES\n{passes}\n#endif",
        "work": "\n    long passes; /* that the solver took in the latest step */"
        "\n    int unsolved; /* whether it stopped short */"
        f"\n    double factor[{_factor_size(solver)}]; /* its room to work, which no later step reads */",
        "status": "!valid ? 1 : state->unsolved ? 2 : 0",
    }


def about_plan(program: Program) -> list[str]:
    """Return the header's paragraphs on the plan and the bound on its work."""
    solver = solver_of(program.controller)
    if solver is None:
        return []
    inputs = program.controller.stated.plant.inputs
    outside = f"{max(np.count_nonzero(each) for each in (program.first, program.later)):,}"
    if isinstance(solver, OntoBox):
        return [
            f"Work: it plans {len(solver.pull) // inputs} periods. A step takes about {outside} multiply-adds. If the "
            f"plan meets a limit, exactly {solver.iterations} iterations of ADMM add {solver.operations:,}. The "
            "options horizon and iterations set that bound."
        ]
    rows, variables = solver.effects.shape
    active = _most_active(solver)
    # One search of all rows, two projections onto the active ones, and one update of the factor.
    per_pass = 5 * int(_lengths(solver.effects).sum()) + 3 * active**2 + 4 * (rows + variables) + 20 * active
    passes = _PASSES_PER_LIMIT * active
    return [
        f"Work: it plans {variables // inputs} periods, exactly, by a dual active-set method. A step takes about "
        f"{outside} multiply-adds, and then at most CONTROLLER_MOST_PASSES = {passes:,} passes of at most {per_pass:,} "
        f"each: {passes * per_pass:.2g} in all. A plan that meets no limit takes no pass, and state.passes tells how "
        "many a step took. You may define a lower CONTROLLER_MOST_PASSES. A shorter horizon lowers all of these.",
        "controller_step returns 2 if the passes run out, or if no plan is within the limits. The command then keeps "
        "to its range and rate limit, and the state moves on, but it may not be the command that was scored.",
        f"A controller_state holds {8 * _factor_size(solver):,} bytes for the solver, so make it static.",
    ]


def _onto_box(solver: OntoBox) -> str:
    tables = {"pull": solver.pull, "centre": solver.centre[:, 0], "reach": solver.reach[:, 0]}
    numbers = {"rows": len(solver.pull), "iterations": solver.iterations, "relaxation": RELAXATION}
    return filled("onto_box.c", numbers | {name: table(each) for name, each in tables.items()})


def _onto_limits(solver: OntoLimits) -> str:
    effects, starts = _overlapped(solver.effects)
    softness = solver.softness[:, 0]
    # C99 has no literal for inf.
    low, high = np.nan_to_num([solver.low[:, 0], solver.high[:, 0]])
    norms = np.hypot(np.linalg.norm(solver.effects, axis=1), softness)
    tables = {"effects": effects, "starts": starts, "lengths": _lengths(solver.effects)}
    tables |= {"low": low, "high": high, "give": softness**2, "norms": norms}
    sizes = {"rows": len(norms), "variables": solver.effects.shape[1], "active": _most_active(solver)}
    return filled("onto_limits.c", sizes | {name: table(each) for name, each in tables.items()})


def _overlapped(matrix: Array) -> tuple[Array, Array]:
    """Return one list that holds each row up to its last entry that is not 0, and where each row starts in it.

    A row of a time-invariant plan is the end of the same row one period later, so few need room of their own.
    """
    stored: list[float] = []
    ends: list[int] = []
    starts = []
    for row, length in zip(matrix[::-1], _lengths(matrix)[::-1], strict=True):
        fitting = (
            end for end in ends if end >= length and _is_same(row[:length], np.array(stored[end - length : end]))
        )
        if (end := next(fitting, None)) is None:
            stored.extend(row[:length])
            ends.append(end := len(stored))
        starts.append(end - length)
    return np.array(stored), np.array(starts[::-1])


def _lengths(matrix: Array) -> Array:
    return np.array([len(np.trim_zeros(row, "b")) for row in matrix])


def _is_same(one: Array, other: Array) -> bool:
    return bool((np.abs(one - other) <= _SAME * np.abs(one).max(initial=0)).all())


def _most_active(solver: OntoLimits) -> int:
    """Return how many limits can be active at once: one for each command, and every soft one."""
    return int(solver.effects.shape[1] + np.count_nonzero(solver.softness))


def _factor_size(solver: OntoLimits) -> int:
    """Return the entries of a triangle with a row for each active limit, and one for the limit that is tried."""
    rows = _most_active(solver) + 1
    return rows * (rows + 1) // 2
