"""Means with bootstrap intervals, and the summary of a comparison."""

import json
from collections import defaultdict
from typing import Any

import numpy as np

from baselines.comparison.cells import Cell, Result
from delay_gym.values import Array

RESAMPLES = 4000
Row = dict[str, Any]


def interval(scores: Array, relative_to: Array | None = None) -> tuple[float, float, float]:
    """The mean of a (training seeds, episodes) table, and its 95% percentile interval.

    Seeds and episodes are resampled independently. The mean is divided by that of `relative_to`, a number per
    episode, on the same resampled episodes.
    """
    generator, (runs, episodes) = np.random.default_rng(0), scores.shape
    divisor = np.ones(episodes) if relative_to is None else relative_to
    means, chunk = [], max(1, min(RESAMPLES, 2_000_000 // episodes))
    for _ in range(0, RESAMPLES, chunk):
        by_episode, by_run = (generator.multinomial(n, np.full(n, 1 / n), chunk) for n in (episodes, runs))
        totals, shares = ((by_episode @ scores.T) * by_run).sum(axis=1) / runs, by_episode @ divisor
        means.append(totals[shares > 0] / shares[shares > 0])
    low, high = np.quantile(np.concatenate(means), [0.025, 0.975])
    return float(scores.mean() / divisor.mean()), float(low), float(high)


def episode_rows(cells: list[Cell], results: list[Result]) -> list[Row]:
    return [
        {
            "policy": cell.contender.label,
            **_columns(cell.point),
            "training_seed": cell.training_seed,
            "seed": seed,
            "computation_delay": result["computation_delay"],
            "sample_period": result["sample_period"],
            "cost": result["cost"][index],
            "optimal_cost": result["optimal_cost"] and result["optimal_cost"][index],
            "rmse": result["rmse"][index],
            "return": result["returns"][index],
            "diverged": result["diverged"][index],
        }
        for cell, result in zip(cells, results, strict=True)
        if "error" not in result
        for index, seed in enumerate(result["seed"])
    ]


def summary_csv_rows(rows: list[Row]) -> list[Row]:
    return [
        {"policy": row["policy"], **_columns(row["point"]), **{k: v for k, v in row.items() if k != "point"}}
        for row in rows
    ]


def _columns(point: Row) -> Row:
    """A varied setting keeps its name, unless a column of results has it."""
    return {
        f"{key}_setting" if key in ("computation_delay", "sample_period") else key: value
        for key, value in point.items()
    }


def summarise(cells: list[Cell], results: list[Result]) -> list[Row]:
    """A row per point and policy, ranked by mean cost within each point."""
    points: dict[str, dict[str, list[tuple[Cell, Result]]]] = defaultdict(lambda: defaultdict(list))
    for cell, result in zip(cells, results, strict=True):
        if "error" not in result:
            points[json.dumps(cell.point)][cell.contender.label].append((cell, result))
    return [row for policies in points.values() for row in _summarise_point(policies)]


def by_point(rows: list[Row]) -> list[list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[json.dumps(row["point"])].append(row)
    return list(groups.values())


def _summarise_point(policies: dict[str, list[tuple[Cell, Result]]]) -> list[Row]:
    costs = {label: np.array([result["cost"] for _, result in runs]) for label, runs in policies.items()}
    ranked = sorted(costs, key=lambda label: costs[label].mean())
    rival = next((label for label in ranked if policies[label][0][0].contender.is_controller), None)
    rows = []
    for label in ranked:
        cell, first = policies[label][0]
        results, optimum = [result for _, result in policies[label]], np.array(first["optimal_cost"] or [0.0])
        # An optimum of 0, for a plant that starts on a reference at rest, gives no ratio.
        ratio = interval(costs[label], optimum) if optimum.mean() > 1e-14 else None
        difference = None if rival is None or rival == label else interval(costs[label] - costs[rival])
        rows.append(
            {
                "point": cell.point,
                "policy": label,
                "kind": cell.contender.kind,
                "training_seeds": len(results) if cell.training_seed is not None else None,
                "episodes": len(cell.episodes),
                "computation_delay": first["computation_delay"],
                "sample_period": first["sample_period"],
                **_named("cost", interval(costs[label])),
                "median_cost": float(np.median(costs[label])),
                "worst_seed_cost": float(costs[label].mean(axis=1).max()),
                "optimal_cost": float(optimum.mean()) if first["optimal_cost"] else None,
                "clairvoyant": first["clairvoyant"],
                **_named("ratio", ratio),
                "best_controller": rival,
                **_named("difference", difference),
                "rmse": float(np.mean([result["rmse"] for result in results])),
                "diverged": float(np.mean([result["diverged"] for result in results])),
                "training_seconds": max((result.get("training_seconds", 0) for result in results), default=0) or None,
                "options": first["options"],
            }
        )
    return rows


def _named(name: str, estimate: tuple[float, float, float] | None) -> Row:
    return dict(zip((name, f"{name}_low", f"{name}_high"), estimate or (None, None, None), strict=True))
