"""The network of `apg`: a GRU gives gains, and the action is those times its inputs φ.

So a good law for one link and plant is a constant output, and the memory need only tell which one holds.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from baselines.learning.networks import LARGEST_INPUT, Scaled, perceptron
from delay_gym.values import Array

Floats = NDArray[Any]  # of float32

# An error of one over this, as a share of its usual size, saturates the tanh.
_STEEP = 20.0


class GainNetwork(nn.Module):
    """φ is the `used` features, a steep tanh of the first `sensors` of them, and 1. `unit` scales the output."""

    used: torch.Tensor

    def __init__(
        self, used: NDArray[np.intp], sensors: int, widths: Sequence[int], activation: str, outputs: int, unit: float
    ) -> None:
        super().__init__()
        self.sensors = sensors
        self.register_buffer("used", torch.tensor(used))
        self.unit = unit
        self.scaled = Scaled(len(used))
        size = len(used) + sensors + 1
        self.memory = nn.GRUCell(size, widths[0])
        self.gains = perceptron([*widths, outputs * size], activation)

    def start_from(self, action: Array) -> None:
        """Add `action` to the output, through the gains on φ's constant."""
        bias = self.gains[-1].get_parameter("bias")
        with torch.no_grad():
            bias.view(action.size, -1)[:, -1] += torch.tensor(action.ravel() / self.unit, dtype=torch.float32)

    def forward(self, features: torch.Tensor, memory: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the flat, unclipped action and the next memory, for features of shape (episodes, features)."""
        scaled = self.scaled(features.index_select(1, self.used))
        steep = torch.tanh(_STEEP * scaled[:, : self.sensors])
        inputs = torch.cat([scaled, steep, torch.ones_like(steep[:, :1])], 1)
        memory = self.memory(inputs, memory)
        gains = self.gains(memory).unflatten(1, (-1, inputs.shape[1]))
        return self.unit * (gains * inputs[:, None]).sum(2), memory


class _Affine:
    """A linear layer in NumPy, whose way back adds to the gradients of its parameters."""

    def __init__(self, weight: torch.Tensor, bias: torch.Tensor, episodes: int) -> None:
        weight.grad, bias.grad = torch.zeros_like(weight), torch.zeros_like(bias)
        self._by_weight, self._by_bias = weight.grad.numpy(), bias.grad.numpy()
        self._weight = weight.detach().numpy()
        self._bias = np.tile(bias.detach().numpy()[:, None], episodes)
        self._ones = np.ones(episodes, np.float32)
        self._inputs: list[Floats] = []

    def forward(self, inputs: Floats) -> Floats:
        self._inputs.append(inputs)
        outputs = self._weight @ inputs
        outputs += self._bias
        return outputs

    def back(self, by_outputs: Floats) -> Floats:
        self._by_weight += by_outputs @ self._inputs.pop().T
        self._by_bias += by_outputs @ self._ones
        return self._weight.T @ by_outputs


class _Activation:
    def __init__(self, module: nn.Module) -> None:
        self._is_tanh = isinstance(module, nn.Tanh)
        self._outputs: list[Floats] = []

    def forward(self, inputs: Floats) -> Floats:
        self._outputs.append(np.tanh(inputs) if self._is_tanh else np.maximum(inputs, 0))
        return self._outputs[-1]

    def back(self, by_outputs: Floats) -> Floats:
        outputs = self._outputs.pop()
        return by_outputs * (1 - outputs * outputs if self._is_tanh else outputs > 0)


class _Memory:
    """`nn.GRUCell` in NumPy, with the state of each episode."""

    def __init__(self, cell: nn.GRUCell, episodes: int) -> None:
        self._of_inputs = _Affine(cell.weight_ih, cell.bias_ih, episodes)
        self._of_state = _Affine(cell.weight_hh, cell.bias_hh, episodes)
        self._state = self._by_state = np.zeros((cell.hidden_size, episodes), np.float32)
        self._steps: list[tuple[Floats, ...]] = []

    def forward(self, inputs: Floats) -> Floats:
        size = len(self._state)
        given, held = self._of_inputs.forward(inputs), self._of_state.forward(self._state)
        # The logistic function, by way of the tanh that NumPy vectorises.
        gates = 0.5 + 0.5 * np.tanh(0.5 * (given[:-size] + held[:-size]))
        recalled = gates[:size] * held[-size:]
        candidate = np.tanh(given[-size:] + recalled)
        kept = gates[size:] * (self._state - candidate)
        self._steps.append((gates, recalled, candidate, kept))
        self._state = candidate + kept
        return self._state

    def back(self, by_outputs: Floats) -> Floats:
        gates, recalled, candidate, kept = self._steps.pop()
        size = len(kept)
        by_state = by_outputs + self._by_state
        rest = 1 - gates
        by_candidate = by_state * rest[size:] * (1 - candidate * candidate)
        by_sums = np.concatenate([by_candidate * recalled, by_state * kept, by_candidate])
        by_sums[:-size] *= rest
        by_inputs = self._of_inputs.back(by_sums)
        by_sums[-size:] *= gates[:size]
        self._by_state = self._of_state.back(by_sums) + by_state * gates[size:]
        return by_inputs


class Unrolled:
    """A `GainNetwork` over one batch of episodes: `forward` for each decision, and then `back` for each, last first.

    That sets the gradients of its parameters. At this size autograd takes twice as long, in many small operations.
    Inside, the batch is the last axis.
    """

    def __init__(self, network: GainNetwork, episodes: int) -> None:
        self._network = network
        self._used = network.used.numpy()
        self._mean, self._factor = network.scaled.mean.numpy()[:, None], network.scaled.factor.numpy()[:, None]
        self._layers: list[_Memory | _Affine | _Activation] = [_Memory(network.memory, episodes)]
        for each in network.gains:
            self._layers.append(
                _Affine(each.weight, each.bias, episodes) if isinstance(each, nn.Linear) else _Activation(each)
            )
        self._steps: list[tuple[Floats, Floats, int]] = []

    def forward(self, features: Floats) -> Floats:
        """Return the flat, unclipped actions, for features of shape (episodes, features)."""
        scaled = ((features.T[self._used] - self._mean) * self._factor).clip(-LARGEST_INPUT, LARGEST_INPUT)
        steep = np.tanh(_STEEP * scaled[: self._network.sensors])
        gains = inputs = np.concatenate([scaled, steep, np.ones_like(steep[:1])])
        for layer in self._layers:
            gains = layer.forward(gains)
        gains = gains.reshape(-1, *inputs.shape)
        self._steps.append((inputs, gains, features.shape[1]))
        return self._network.unit * np.einsum("aib,ib->ba", gains, inputs)

    def back(self, by_actions: Floats) -> Floats:
        """Return the gradient by a decision's features, given that by its actions."""
        inputs, gains, width = self._steps.pop()
        by_products = self._network.unit * by_actions.T
        by_inputs = (by_products[:, None] * inputs).reshape(-1, len(by_actions))
        for layer in reversed(self._layers):
            by_inputs = layer.back(by_inputs)
        by_inputs += np.einsum("ab,aib->ib", by_products, gains)
        size = len(self._used)
        by_scaled = by_inputs[:size]
        by_scaled[: self._network.sensors] += _STEEP * (1 - inputs[size:-1] ** 2) * by_inputs[size:-1]
        by_features = np.zeros((width, len(by_actions)), np.float32)
        by_features[self._used] = by_scaled * self._factor * (np.abs(inputs[:size]) < LARGEST_INPUT)
        return by_features.T
