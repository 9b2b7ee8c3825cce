"""The ranked table of one point, as cells of text."""

from baselines.comparison.statistics import Row

METHOD = (
    "Brackets are 95% bootstrap intervals over episodes and, for agents trained with several seeds, over those "
    "seeds too. Differences are paired on common episodes; below 0 is better than the best controller."
)


def point_title(point: Row) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())


def bound_name(row: Row) -> str:
    return "clairvoyant bound" if row["clairvoyant"] else "optimum"


def estimate(row: Row, name: str, style: str = "#.4g") -> str:
    if row[name] is None:
        return "-"
    mean, low, high = (format(row[key], style).rstrip(".") for key in (name, f"{name}_low", f"{name}_high"))
    return f"{mean} [{low}, {high}]"


def ranked_table(rows: list[Row]) -> list[list[str]]:
    """The header, then a line per policy. Columns that no policy has are left out."""
    columns = {
        "#": [str(rank) for rank in range(1, len(rows) + 1)],
        "policy": [row["policy"] for row in rows],
        "seeds": [str(row["training_seeds"] or "-") for row in rows],
        "compute ms": [f"{1000 * row['computation_delay']:.4g}" for row in rows],
        "cost": [estimate(row, "cost") for row in rows],
        # A single diverged episode dominates a mean.
        "median": [f"{row['median_cost']:.3g}" if any(each["diverged"] for each in rows) else "-" for row in rows],
        f"cost / {bound_name(rows[0])}": [estimate(row, "ratio") for row in rows],
        f"cost - {rows[0]['best_controller']}": [estimate(row, "difference", "+.3g") for row in rows],
        "rmse": [f"{row['rmse']:.3g}" for row in rows],
        "diverged": [f"{100 * row['diverged']:.3g}%" for row in rows],
    }
    shown = [[header, *cells] for header, cells in columns.items() if set(cells) != {"-"}]
    return [list(line) for line in zip(*shown, strict=True)]


def as_text(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in table
    )


def as_markdown(table: list[list[str]]) -> str:
    lines = [table[0], ["---"] * len(table[0]), *table[1:]]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)
