"""The four studies of the paper's numerical section, and verdicts on its claims."""

from dataclasses import asdict
from pathlib import Path

from baselines.paper import benchmarks, computation, contour, error_bound
from baselines.storage.files import write_csv
from baselines.storage.progress import progress_bar

_STUDIES = {
    "1_error_bound": error_bound,
    "2_computation": computation,
    "3_benchmarks": benchmarks,
    "4_truncated": contour,
}
FILES = ["claims.csv", *(f"{name}.{suffix}" for name in _STUDIES for suffix in ("csv", "png"))]


def reproduce(out: Path) -> list[dict[str, str]]:
    """Writes each study's data and figure, and returns the claims as claims.csv has them."""
    claims = []
    with progress_bar("studies", len(_STUDIES), "studies") as bar:
        for name, study in _STUDIES.items():
            rows = study.measure()
            write_csv(out / f"{name}.csv", [asdict(row) for row in rows])
            study.draw(out / f"{name}.png", rows)
            claims += [{"study": name, **asdict(claim)} for claim in study.judge(rows)]
            bar.update()
    write_csv(out / "claims.csv", claims)
    return claims
