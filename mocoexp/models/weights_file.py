"""Trained networks in a safetensors file, which holds numbers and text but no code.

Its tensors are named ROLE.PARAMETER. Its one metadata entry, `mocoexp`, is JSON with
`format_version` and, under `networks`, the constructor's arguments for each role.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path

import safetensors
import safetensors.torch
import torch

from mocoexp.errors import InputError
from mocoexp.models.unrolled import UnrolledNetwork

FORMAT_VERSION = 1
FILE_NAME = "weights.safetensors"


def encode_weights(networks: Mapping[str, UnrolledNetwork]) -> bytes:
    """The bytes of a file with these networks, by their roles."""
    tensors = {
        f"{role}.{name}": tensor.detach().cpu().contiguous()
        for role, network in networks.items()
        for name, tensor in network.state_dict().items()
    }
    settings = {role: network.settings() for role, network in networks.items()}
    header = json.dumps({"format_version": FORMAT_VERSION, "networks": settings})
    return safetensors.torch.save(tensors, {"mocoexp": header})


def read_weights(path: str | Path) -> dict[str, UnrolledNetwork]:
    """The networks of a file, on the CPU, by their roles."""
    path = Path(path).expanduser()
    cure = f"Give the {FILE_NAME} in the folder of a run that trained a network."
    if not path.is_file():
        raise InputError(f"The weights {path} are not a file. {cure}")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["mocoexp"])
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        version = header["format_version"]
        if version == FORMAT_VERSION:
            described = header["networks"].items()
            return {role: _network(role, settings, tensors) for role, settings in described}
    except (safetensors.SafetensorError, OSError, RuntimeError, InputError, *_MALFORMED) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path} holds no usable mocoexp weights ({cause}). {cure}") from error
    raise InputError(
        f"{path} has weights of format {version}, and this mocoexp reads format "
        f"{FORMAT_VERSION}. Upgrade mocoexp."
    )


_MALFORMED = (KeyError, TypeError, ValueError, AttributeError)


def _network(role: str, settings: dict, tensors: Mapping[str, torch.Tensor]) -> UnrolledNetwork:
    prefix = f"{role}."
    own = {name[len(prefix) :]: value for name, value in tensors.items() if name.startswith(prefix)}
    if not all(value.isfinite().all() for value in own.values()):
        raise ValueError("some are not finite")
    network = UnrolledNetwork(**settings)
    network.load_state_dict(own)
    return network
