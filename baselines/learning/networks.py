"""The building blocks of our own learners' networks."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}
# In multiples of an input's usual size.
LARGEST_INPUT = 30


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep torch on one thread.

    Networks this small are slower on more threads, and their last bits would depend on the count.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def perceptron(sizes: Sequence[int], activation: str) -> nn.Sequential:
    """Return a perceptron with layers of these sizes, whose output starts near 0."""
    layers = [part for pair in itertools.pairwise(sizes) for part in (nn.Linear(*pair), ACTIVATIONS[activation]())]
    with torch.no_grad():
        for parameter in layers[-2].parameters():
            parameter.mul_(0.1)
    return nn.Sequential(*layers[:-1])


class Scaled(nn.Module):
    """A layer that brings inputs in any units to about 1."""

    mean: torch.Tensor
    factor: torch.Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("factor", torch.ones(size))

    def fit(self, rows: NDArray[np.floating], centred: bool = True) -> None:
        """Fit the scales to these rows. Unless `centred`, 0 stays 0.

        An input that never changed keeps its own size as its scale.
        """
        if not len(rows):
            return
        mean = rows.mean(axis=0, dtype=float)
        spread = rows.std(axis=0, dtype=float)
        if not centred:
            mean, spread = 0 * mean, np.hypot(mean, spread)
        scale = np.where(spread > 1e-6 * np.abs(mean), spread, np.abs(mean))
        self.mean[:] = torch.tensor(mean)
        self.factor[:] = torch.tensor(1 / np.where(scale > 0, scale, 1.0))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return ((rows - self.mean) * self.factor).clamp(-LARGEST_INPUT, LARGEST_INPUT)


class TwinCritics(nn.Module):
    """Two perceptrons in one batched product."""

    def __init__(self, sizes: Sequence[int]) -> None:
        super().__init__()
        pairs = list(itertools.pairwise(sizes))
        self.weights = nn.ParameterList((2 * torch.rand(2, before, after) - 1) / before**0.5 for before, after in pairs)
        self.biases = nn.ParameterList((2 * torch.rand(2, 1, after) - 1) / before**0.5 for before, after in pairs)

    def forward(self, state: torch.Tensor, action: torch.Tensor) -> torch.Tensor:
        """Return both critics' values, of shape (2, batch)."""
        rows = torch.cat([state, 3 * action], -1).expand(2, -1, -1)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            rows = torch.baddbmm(bias, nn.functional.silu(rows) if depth else rows, weight)
        return rows[..., 0]
