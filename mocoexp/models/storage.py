"""Models to and from HDF5, without pickle."""

from __future__ import annotations

import inspect
import json
import sys
from pathlib import Path
from typing import Any, ClassVar

import h5py
import torch
from torch import nn

from mocoexp.errors import InputError
from mocoexp.models.own_classes import import_if_trusted, remember


class OwnClassError(InputError):
    """A user's class is missing, or is no longer the one that was saved."""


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
        if is_ours(taken) and taken.__module__ != cls.__module__:
            raise InputError(f"The kind {kind!r} is taken. Give {cls.__name__} another, or none.")
        Storable.kinds[cls.kind] = cls

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments: JSON values, tensors or other `Storable`s.

        In your own class, one that is left out is taken from the attribute of its name.
        """
        return {}


def write_model(group: h5py.Group, model: Storable) -> None:
    """Fill an empty group: JSON settings as an attribute, tensors and parts by their names."""
    settings = model.settings()
    if not is_ours(type(model)):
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
    origin = json.loads(group.attrs.get("origin", "{}"))
    cls = _class_of(group, origin)
    parts = {name: read_model(part) for name, part in group.get("parts", {}).items()}
    given, state = _read_tensors(group, "arguments"), _read_tensors(group, "state")
    arguments = json.loads(group.attrs["settings"]) | parts | given
    changed = f"The class {cls.__name__} has changed since {group.file.filename} was saved"
    cure = "Put the class back as it was, or fit again."
    try:
        model = cls(**arguments)
    except Exception as error:
        if not origin or isinstance(error, MemoryError):
            raise
        call = f"{cls.__name__}({', '.join(arguments)})"
        raise OwnClassError(f"{changed}: {call} now raises {error!r}. {cure}") from error
    present = model.state_dict()
    state |= {n: x for n, x in present.items() if n in given or n.split(".")[0] in parts}
    if origin and (changes := _changes(state, present)):
        raise OwnClassError(f"{changed}: {'; '.join(changes[:4])}. {cure}")
    model.load_state_dict(state)
    return model


def _class_of(group: h5py.Group, origin: dict[str, str]) -> type[Storable]:
    kind, path = group.attrs["kind"], group.file.filename
    if kind not in Storable.kinds and origin:
        try:
            import_if_trusted(origin, Path(path))
        except Exception as error:
            raise OwnClassError(
                f"{path} needs the module {origin['module']}, which now raises {error!r}. Mend it."
            ) from error
    if kind in Storable.kinds:
        return Storable.kinds[kind]
    unknown = f"{path} holds a model of the unknown kind {kind!r}."
    if not origin:
        raise InputError(f"{unknown} Import the package that defines it first, or upgrade mocoexp.")
    cure = "If you trust that module, import it first, or put its folder on PYTHONPATH."
    if origin["module"] == "__main__":
        cure = "That was a script or a notebook. Define the class again, for the model itself."
    elif origin["module"] in sys.modules:
        cure = "That module no longer has it. Give the class its old name back."
    raise OwnClassError(
        f"{unknown} It is the class {origin['name']} of the module {origin['module']}. {cure}"
    )


def _changes(saved: dict[str, torch.Tensor], present: dict[str, torch.Tensor]) -> list[str]:
    changes = [f"it no longer has {name}" for name in saved if name not in present]
    for name, tensor in present.items():
        if name not in saved:
            changes.append(f"{name} is new")
        elif saved[name].shape != tensor.shape:
            changes.append(f"{name} was {tuple(saved[name].shape)}, and is {tuple(tensor.shape)}")
    return changes


def is_ours(cls: type) -> bool:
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
