"""The frozen benchmarks, and the mean score over their tasks."""
