"""Agents as ONNX. The files of this folder need the extra `onnx`."""

import importlib.util

from delay_gym import InputError


def require() -> None:
    if not all(map(importlib.util.find_spec, ("stable_baselines3", "onnx", "onnxruntime"))):
        raise InputError("exporting an agent needs ONNX and Stable-Baselines3: pip install 'delay-gym[onnx]'")
