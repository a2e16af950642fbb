"""Models to and from HDF5, without pickle."""

from __future__ import annotations

import json
from typing import Any, ClassVar

import h5py
import torch
from torch import nn

from mocoexp.errors import InputError


class Storable(nn.Module):
    """A module that a result file or the cache can hold.

    `class Mine(Storable, kind="mine")` names it in files; that name, the keys of `settings()`
    and the names of its tensors are file format. A module is rebuilt as `Mine(**settings)`,
    then given its parameters and persistent buffers. Complex parameters are kept as (..., 2).
    """

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type[Storable]]] = {}

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            cls.kind = kind
            Storable.kinds[kind] = cls

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments: JSON values, tensors or other `Storable`s."""
        raise NotImplementedError


def write_model(group: h5py.Group, model: Storable) -> None:
    """Fill an empty group: JSON settings as an attribute, tensors and parts by their names."""
    settings = model.settings()
    parts = {name: part for name, part in settings.items() if isinstance(part, Storable)}
    given = {name: value for name, value in settings.items() if isinstance(value, torch.Tensor)}
    plain = {name: value for name, value in settings.items() if name not in parts | given}
    group.attrs["kind"] = model.kind
    group.attrs["settings"] = json.dumps(plain)
    for name, part in parts.items():
        write_model(group.create_group(f"parts/{name}"), part)
    for name, tensor in given.items():
        group[f"arguments/{name}"] = _to_array(tensor)
    for name, tensor in model.state_dict().items():
        if name not in given and name.split(".")[0] not in parts:
            group[f"state/{name}"] = _to_array(tensor)


def read_model(group: h5py.Group) -> Storable:
    """The model that `write_model` wrote, on the CPU."""
    kind = group.attrs["kind"]
    if kind not in Storable.kinds:
        raise InputError(
            f"{group.file.filename} holds a model of the unknown kind {kind!r}. "
            "Import the package that defines it first, or upgrade mocoexp."
        )
    parts = {name: read_model(part) for name, part in group.get("parts", {}).items()}
    given = _read_tensors(group, "arguments")
    model = Storable.kinds[kind](**json.loads(group.attrs["settings"]), **parts, **given)
    kept = {
        name: tensor
        for name, tensor in model.state_dict().items()
        if name in given or name.split(".")[0] in parts
    }
    model.load_state_dict(kept | _read_tensors(group, "state"))
    return model


def _to_array(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().resolve_conj().numpy()


def _read_tensors(group: h5py.Group, name: str) -> dict[str, torch.Tensor]:
    return {key: torch.as_tensor(dataset[()]) for key, dataset in group.get(name, {}).items()}
