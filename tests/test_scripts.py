import importlib
from pathlib import Path


def test_the_benchmark_counts_the_steps_of_one_environment_and_of_a_batch(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "scripts")
    benchmark = importlib.import_module("benchmark")
    assert (benchmark.single(3)(), benchmark.batch(2, 3)()) == (3, 6)
