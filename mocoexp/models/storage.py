"""Models to and from HDF5, without pickle."""

from __future__ import annotations

import inspect
import json
from pathlib import Path
from typing import Any, ClassVar

import h5py
import torch
from torch import nn

from mocoexp.errors import InputError
from mocoexp.models.own_classes import import_if_trusted, remember


class Storable(nn.Module):
    """A module that a result file or the cache can hold.

    `class Mine(Storable, kind="mine")` names it in files; that name, the keys of `settings()`
    and the names of its tensors are file format. A class without a `kind` of its own goes by its
    dotted name, and never by its parent's kind. A module is rebuilt as `Mine(**settings)`, then
    given its parameters and persistent buffers. Complex parameters are kept as (..., 2).
    """

    kind: ClassVar[str]
    kinds: ClassVar[dict[str, type[Storable]]] = {}

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.kind = kind or f"{cls.__module__}.{cls.__qualname__}"
        taken = Storable.kinds.get(cls.kind, cls)
        # A class may be defined again, as when a notebook's cell is run twice.
        if _is_ours(taken) and taken.__module__ != cls.__module__:
            raise InputError(f"The kind {kind!r} is taken. Give {cls.__name__} another, or none.")
        Storable.kinds[cls.kind] = cls

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments: JSON values, tensors or other `Storable`s."""
        raise NotImplementedError


def write_model(group: h5py.Group, model: Storable) -> None:
    """Fill an empty group: JSON settings as an attribute, tensors and parts by their names."""
    settings = model.settings()
    if not _is_ours(type(model)):
        group.attrs["origin"] = json.dumps(remember(type(model)))
        settings = _completed(settings, model)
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
    origin = json.loads(group.attrs.get("origin", "{}"))
    if kind not in Storable.kinds and origin:
        import_if_trusted(origin, Path(group.file.filename))
    if kind not in Storable.kinds:
        cure = "Import the package that defines it first, or upgrade mocoexp."
        if origin:
            cure = (
                f"It is the class {origin['name']} of the module {origin['module']}. If you trust "
                "that module, import it first, or put its folder on PYTHONPATH."
            )
        raise InputError(
            f"{group.file.filename} holds a model of the unknown kind {kind!r}. {cure}"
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


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("mocoexp.")


def _completed(settings: dict[str, Any], model: Storable) -> dict[str, Any]:
    """The settings for a subclass's own constructor, of which an inherited `settings()` knows
    nothing. Each further argument is taken from the attribute of its name."""
    parameters = inspect.signature(type(model)).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    if len(named) == len(parameters):
        settings = {p.name: settings[p.name] for p in named if p.name in settings}
    for parameter in (p for p in named if p.name not in settings):
        value = getattr(model, parameter.name, ...)
        if isinstance(value, int | float | str | list | tuple | None):
            settings = {**settings, parameter.name: value}
        elif parameter.default is parameter.empty:
            raise InputError(
                f"{type(model).__name__} could not be read back, because its settings() lacks "
                f"{parameter.name}. Return every argument of its constructor there."
            )
    return settings


def _to_array(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().resolve_conj().numpy()


def _read_tensors(group: h5py.Group, name: str) -> dict[str, torch.Tensor]:
    return {key: torch.as_tensor(dataset[()]) for key, dataset in group.get(name, {}).items()}
