"""Study 4: the truncated controller over the combined delay Δ + 1/λ and the share of it that is lag."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from baselines.paper.setup import AT_REST, Claim, paper_task, simulate
from baselines.reporting.figures import figure
from delay_gym import ComputationModel

_COMBINED = [step / 20 for step in range(2, 21)]
_LAG_SHARES = [step / 10 for step in range(1, 10)]
_MODERATE = 0.4
_LARGE = 0.8


@dataclass(frozen=True)
class Row:
    combined_delay: float
    lag_share: float
    delay: float
    actuator_rate: float
    computation_delay: float
    rmse: float


def measure() -> list[Row]:
    rows = []
    for share, combined in itertools.product(_LAG_SHARES, _COMBINED):
        delay = combined * (1 - share)
        rate = 1 / (combined * share)
        computation = min(delay, ComputationModel.control_time)
        settings = paper_task(computation_delay=computation, system_delay=delay - computation, actuator_rate=rate)
        rows.append(Row(combined, share, delay, rate, *simulate("truncated", {}, settings)))
    return rows


def draw(path: Path, rows: list[Row]) -> None:
    logs = np.log([row.rmse for row in rows]).reshape(len(_LAG_SHARES), -1)
    delay = np.reshape([row.delay for row in rows], logs.shape)
    levels = [0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.5, 1.0]
    with figure(path, size=(8, 5)) as grid:
        axes = grid[0, 0]
        filled = axes.contourf(_COMBINED, _LAG_SHARES, logs, np.log(levels), cmap="YlOrRd", alpha=0.7, extend="both")
        bar = axes.figure.colorbar(filled, label="rmse of truncated")
        bar.set_ticks(np.log(levels), labels=[f"{level:g}" for level in levels])
        lines = axes.contour(_COMBINED, _LAG_SHARES, delay, [0.1, 0.2, 0.3, 0.4, 0.6], colors="black", linewidths=0.8)
        axes.clabel(lines, fmt="Δ = %g s")
        axes.set(xlabel="combined delay Δ + 1/λ (s)", ylabel="share of lag, 1/(λΔ + 1)")
        axes.grid(False)


def judge(rows: list[Row]) -> list[Claim]:
    columns = {combined: [row.rmse for row in rows if row.combined_delay == combined] for combined in _COMBINED}
    spread = max(max(errors) / min(errors) for combined, errors in columns.items() if combined <= _MODERATE)
    failing = [row.delay for row in rows if row.rmse > AT_REST]
    working = [row.delay for row in rows if row.rmse <= AT_REST]
    return [
        Claim.judged(
            "truncated does not mind the kind of delay while Δ + 1/λ is moderate",
            [spread < 2],
            f"up to {_MODERATE} s, the share of lag changes the rmse by a factor of at most {spread:.2f}",
        ),
        Claim.judged(
            "truncated has trouble with a large Δ",
            [columns[_LARGE][0] > AT_REST > columns[_LARGE][-1]],
            f"the longest Δ at which it beats doing nothing is {max(working):.2f} s; the shortest at which it "
            f"does not is {min(failing, default=np.inf):.2f} s",
        ),
    ]
