"""A model that is rebuilt from its file must be the one that was fitted.

Later stages, the scores and the result all see only the rebuilt one.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from mocoexp.errors import InputError
from mocoexp.models.movie import ImageModel, MotionModel, Movie

TOLERANCE = 1e-4
# The package's own models have tests, so a large one is spared the second copy.
MAX_OWN_BYTES = 2**26


def check_round_trip(fitted: nn.Module, rebuild: Callable[[], nn.Module], stage: type) -> None:
    """Raise unless `rebuild()` gives what `fitted` does. `stage` is the class that fitted it."""
    classes = [*map(type, fitted.modules()), stage]
    users = [cls for cls in classes if not cls.__module__.startswith(("mocoexp.", "torch."))]
    if not users and sum(x.nbytes for x in fitted.state_dict().values()) > MAX_OWN_BYTES:
        return
    cure = (
        "A file holds only parameters, persistent buffers and settings(). Keep any other tensor "
        "with register_buffer, and return every argument of the constructor from settings()."
    )
    name = (users or classes)[0].__name__
    with torch.random.fork_rng(devices=[]):
        # With the run's seed, a constructor would draw the same numbers again.
        torch.default_generator.manual_seed(torch.initial_seed() ^ 0x9E3779B9)
        try:
            rebuilt = rebuild()
        except (TypeError, RuntimeError) as error:
            if isinstance(error, torch.OutOfMemoryError) or "allocate memory" in str(error):
                raise
            raise InputError(f"{name} cannot be rebuilt from its file. {cure}\n{error}") from error
        lost = _lost_values(fitted, rebuilt)
        if isinstance(fitted, Movie | ImageModel | MotionModel):
            differs = not _are_close(_probe(fitted), _probe(rebuilt))
        else:
            differs = bool(users and lost)
    if differs:
        which = f": {', '.join(lost[:4])} came back with other values" if lost else ""
        raise InputError(
            f"The model of {name} that is rebuilt from its file is not the fitted one{which}. "
            f"{cure}"
        )


@torch.no_grad()
def _probe(model: nn.Module) -> Tensor:
    """What the model gives at a few times, in the mode in which a result is opened."""
    times = torch.tensor([0.5])
    if isinstance(model, Movie):
        frames = sorted({0, model.n_frames // 2, model.n_frames - 1})
        times = torch.cat([model.mixture_of(frame)[0][:1] for frame in frames])
    modes = {module: module.training for module in model.modules()}
    torch.default_generator.manual_seed(0)
    try:
        return torch.cat([model.eval()(time).cpu() for time in times[:, None]])
    finally:
        for module, mode in modes.items():
            module.training = mode


def _lost_values(fitted: nn.Module, rebuilt: nn.Module) -> list[str]:
    """The attributes that both have, with different values."""
    twins, lost = dict(rebuilt.named_modules()), []
    for path, module in fitted.named_modules():
        for name, value in (vars(module) | dict(module.named_buffers(recurse=False))).items():
            twin = getattr(twins.get(path), name, None)
            if isinstance(value, Tensor) and isinstance(twin, Tensor):
                differs = not _are_close(value, twin)
            else:
                differs = isinstance(value, float) and isinstance(twin, float) and value != twin
            lost += [f"{type(module).__name__}.{name}"] * differs
    return lost


def _are_close(one: Tensor, other: Tensor) -> bool:
    if one.shape != other.shape:
        return False
    one, other = (x.detach().cpu().to(torch.complex64).nan_to_num() for x in (one, other))
    return bool((one - other).norm() <= TOLERANCE * one.norm())
