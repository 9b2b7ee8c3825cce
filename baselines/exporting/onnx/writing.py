"""Traces an agent, and holds the result against episodes that the agent itself plays."""

import io
import warnings
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch

from baselines.exporting.onnx.assembly import Assembly, assemble
from baselines.exporting.onnx.note import MODEL_FILE, NOTE_FILE, note
from baselines.exporting.onnx.stages import Chain
from baselines.learning.networks import one_thread
from baselines.policies.players import Player
from baselines.tasks.seeds import VALIDATION
from delay_gym import InputError
from delay_gym.simulation.simulator import Simulator
from delay_gym.values import Array

_OPSET = 17
_EPISODES = 2
_MOST_STEPS = 500
# Of an action, which reaches from −1 to 1. Single-precision sums are rounded in another order.
_TOLERANCE = 2e-4
# A row per step: the observations, and the commands that answered them.
Episode = tuple[Array, Array]


@one_thread()
def files_of(player: Player) -> dict[str, str | bytes]:
    episodes = [_played(player, VALIDATION + index) for index in range(_EPISODES)]
    assembly = assemble(player, episodes[0][0][0])
    example = assembly.extended(episodes[0][0][:1])
    model = _traced(assembly.chain, example)
    miss = max(_largest_miss(model, assembly, episode) for episode in episodes)
    if not miss <= _TOLERANCE:
        raise InputError(
            f"the ONNX file would not act as the policy does: an action differs by {miss:.2g}, so nothing was written. "
            "The policy must be deterministic, and have no code of its own outside its torch network"
        )
    return {MODEL_FILE: model, NOTE_FILE: note(player, example.shape[1], assembly.chain, miss)}


def _played(player: Player, seed: int) -> Episode:
    if player.task:
        played = player.score([seed]).trajectories
        sent = played["action"][0, :_MOST_STEPS]
        seen = played["observation"][0, : len(sent)]
        return seen.reshape(len(sent), -1).astype(np.float32), sent.reshape(len(sent), -1)
    observations = []
    commands = []

    def watch(simulator: Simulator) -> bool:
        observations.append(simulator.observation[0].copy())
        # Before any rate limit, which is the rig's to apply.
        commands.append(player.settings.nominal_model.command(simulator.latest_action().T.clip(-1, 1))[:, 0])
        return len(commands) > _MOST_STEPS

    player.show(seed, watch)
    return np.array(observations[:-1]), np.array(commands[1:])


def _traced(chain: Chain, example: Array) -> bytes:
    inputs = {"observation": torch.tensor(example)}
    outputs = ["command", "action"]
    if chain.memory_size:
        inputs["memory"] = torch.zeros(1, chain.memory_size)
        outputs.append("next_memory")
    file: Any = io.BytesIO()
    # The tracer warns of all that might go wrong; the replay shows whether it did. It also draws random numbers.
    with warnings.catch_warnings(action="ignore"), torch.random.fork_rng(devices=[]):
        widths = [each.shape[1] for each in chain.eval().requires_grad_(False)(*inputs.values())]
        try:
            torch.onnx.export(
                chain,
                tuple(inputs.values()),
                file,
                input_names=list(inputs),
                output_names=outputs,
                dynamic_axes={name: {0: "batch"} for name in (*inputs, *outputs)},
                opset_version=_OPSET,
                # Deprecated, so pyproject.toml bounds torch to releases that have it. Its successor needs onnxscript.
                dynamo=False,
            )
        except RuntimeError as error:
            raise InputError(f"torch cannot write this network as ONNX: {error}") from error
    # The tracer leaves the outputs' widths as symbols, which embedded runtimes reject.
    model = onnx.load_from_string(file.getvalue())
    for output, width in zip(model.graph.output, widths, strict=True):
        output.CopyFrom(onnx.helper.make_tensor_value_info(output.name, onnx.TensorProto.FLOAT, ["batch", width]))
    return model.SerializeToString()


def _largest_miss(model: bytes, assembly: Assembly, episode: Episode) -> float:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    chain = assembly.chain
    centre, reach, _ = chain.commands
    observations, commands = episode
    state = {"memory": np.zeros((1, chain.memory_size), np.float32)} if chain.memory_size else {}
    misses = []
    for observation, wanted in zip(assembly.extended(observations), commands, strict=True):
        command, _, *memory = session.run(None, {"observation": observation[None], **state})
        misses.append(np.abs(command[0] - wanted) / reach)
        if memory:
            # The plant does not answer in a replay, so an agent's own rounded actions could lead it astray.
            memory[0][0, chain.action_in_memory] = np.clip((wanted - centre) / reach, -1, 1)
            state = {"memory": memory[0]}
    return float(np.max(misses))
