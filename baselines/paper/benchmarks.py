"""Study 3: four controllers against the system delay, and against the reference's frequency."""

import functools
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from baselines.paper.setup import AT_REST, PERIODS, Claim, Period, counted, paper_task, period_name, simulate, where
from baselines.reporting.figures import figure, line_style, shared_legend
from baselines.scoring.tuning import tune
from baselines.stability.margins import delay_margin
from baselines.stability.radius import spectral_radius

_CONTROLLERS = ("pd", "baseline", "truncated", "predictive")
_AXES = {"system_delay": [tenths / 10 for tenths in range(11)], "omega": [0.25, 0.5, 1.0, 1.5, 2.0, 3.0]}
# "Low" is taken as a tenth of doing nothing.
_LOW = AT_REST / 10


@dataclass(frozen=True)
class Row:
    varied: str
    controller: str
    sample_period: Period
    system_delay: float
    omega: float
    computation_delay: float
    rmse: float
    spectral_radius: float
    kp: float | None = None
    kd: float | None = None


@functools.cache
def _pd_gains(system_delay: float, omega: float) -> dict[str, float]:
    """Return PD gains tuned at T = 0.1 s on long episodes: within 20 s, a slowly unstable loop can be the cheapest."""
    return tune("pd", episodes=16, **paper_task(omega, system_delay=system_delay, duration=100))


def measure() -> list[Row]:
    rows = []
    for period, (varied, grid) in itertools.product(PERIODS, _AXES.items()):
        for value, name in itertools.product(grid, _CONTROLLERS):
            point: dict[str, Any] = {"sample_period": period, "system_delay": 0.2, "omega": 1.0, varied: value}
            settings = paper_task(**point)
            options = _pd_gains(point["system_delay"], point["omega"]) if name == "pd" else {}
            radius = spectral_radius(name, options=options, **settings)
            computation, rmse = simulate(name, options, settings)
            measured = {"computation_delay": computation, "rmse": rmse, "spectral_radius": radius}
            rows.append(Row(varied, name, **(point | measured | options)))
    return rows


def draw(path: Path, rows: list[Row]) -> None:
    with figure(path, len(PERIODS), len(_AXES), size=(11, 7), sharey=True) as grid:
        for axes, (period, varied) in zip(grid.flat, itertools.product(PERIODS, _AXES), strict=True):
            for index, name in enumerate(_CONTROLLERS):
                curve = where(rows, sample_period=period, varied=varied, controller=name)
                points = [getattr(row, varied) for row in curve], [row.rmse for row in curve]
                label = "tuned pd" if name == "pd" else name
                axes.plot(*points, marker="o", markersize=4, gid=label, **line_style(index))
            xlabel, fixed = ("ω (rad/s)", "Δs = 0.2 s") if varied == "omega" else ("Δs (s)", "ω = 1 rad/s")
            title = f"{period_name(period)}, {fixed}"
            axes.set(title=title, xlabel=xlabel, ylabel="rmse", yscale="log", ylim=(1e-4, 30))
        shared_legend(grid[0, 0])


def judge(rows: list[Row]) -> list[Claim]:
    def errors(name: str, varied: str = "system_delay", period: Period = 0.1) -> dict[float, float]:
        curve = where(rows, controller=name, varied=varied, sample_period=period)
        return {getattr(row, varied): row.rmse for row in curve}

    def ranking(varied: str, value: float) -> list[str]:
        return sorted(_CONTROLLERS, key=lambda name: errors(name, varied)[value])

    predictive, truncated, pd = map(errors, ("predictive", "truncated", "pd"))
    margin = {name: delay_margin(name) for name in ("truncated", "baseline")}
    asap_margin = delay_margin("truncated", sample_period="asap")
    pd_rows = where(rows, controller="pd", varied="system_delay", sample_period=0.1)
    pd_stable = [row.spectral_radius < 1 for row in pd_rows]
    keeps_place = {
        name: [ranking("omega", omega)[place] == name for omega in _AXES["omega"]]
        for place, name in enumerate(ranking("omega", 1.0))
    }
    undelayed = {
        period: [errors(name, period=period)[0.0] for name in ("truncated", "predictive")] for period in PERIODS
    }
    return [
        Claim.judged(
            "predictive keeps a low error throughout",
            [max(predictive.values()) < _LOW],
            f"rmse {min(predictive.values()):.3f} to {max(predictive.values()):.3f} for Δs from 0 to 1 s",
        ),
        Claim.judged(
            "truncated works below Δs = 0.4 s and fails above",
            [margin["truncated"] > 0.39, *((error < AT_REST) == (delay < 0.4) for delay, error in truncated.items())],
            f"it turns unstable at {margin['truncated']:.3f} s; rmse {truncated[0.3]:.3f} at 0.3 s and "
            f"{truncated[0.4]:.2g} at 0.4 s. With T = Δc it turns unstable at {asap_margin:.3f} s",
        ),
        Claim.judged(
            "baseline turns unstable at moderate delay",
            [margin["baseline"] < 0.5],
            f"it turns unstable at {margin['baseline']:.3f} s",
        ),
        Claim.judged(
            "PD stays stable for most delays, with a higher error than predictive",
            [2 * sum(pd_stable) > len(pd_stable), all(pd[delay] > predictive[delay] for delay in pd)],
            f"tuned for each delay, it is stable at {counted(pd_stable, 'delays')}; rmse "
            f"{min(pd.values()):.2f} to {max(pd.values()):.2f}",
        ),
        Claim.judged(
            "The ranking is almost the same over frequency",
            map(all, keeps_place.values()),
            "; ".join(
                f"{name} is number {place} at {counted(kept, 'frequencies')}"
                for place, (name, kept) in enumerate(keeps_place.items(), 1)
            ),
        ),
        Claim.judged(
            "truncated beats predictive at small delay",
            [first < second for first, second in undelayed.values()],
            "at Δs = 0, "
            + "; ".join(f"{period_name(period)}: {a:.3f} against {b:.3f}" for period, (a, b) in undelayed.items()),
        ),
    ]
