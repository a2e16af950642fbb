"""A second device for machines without one: meta tensors, each backed by hidden CPU memory.

Code sees tensors that are not on the CPU, so it takes the path that it would take on CUDA, and
still gets true numbers. As on CUDA, mixing devices or calling .numpy() fails. Reads by the host,
which would stall a GPU, are counted, and so are the bytes that it holds. What
this cannot show is a missing or faulty CUDA kernel.
"""

import sys
import traceback
from contextlib import contextmanager
from unittest.mock import patch

import torch
from pytorch_lightning.accelerators import CPUAccelerator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE, HOST = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
TRANSFERS = (aten._to_copy, aten.copy_)
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# Their results' shapes, or the checks that they make, depend on the values.
WAITING = (aten.nonzero, aten.masked_select, aten._unique2, aten._linalg_check_errors)


class MockDevice(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.host_reads = []
        self.held_bytes = self.peak_bytes = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        # A mode turns lazy conjugation off, which operations such as pinv use within.
        with _keep(torch._C.DispatchKey.Conjugate), _keep(torch._C.DispatchKey.Negative):
            return self._run(operation, args, kwargs or {})

    def _run(self, operation, args, kwargs):
        kind = operation.overloadpacket
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        on_device = [x for x in tensors if x.is_meta]
        if not on_device and kwargs.get("device") != DEVICE:
            return operation(*args, **kwargs)
        indices = args[1] if kind in INDEXING else ()
        strays = [x for x in tensors if x.is_cpu and x.ndim and not any(x is i for i in indices)]
        writes_host = operation._schema.is_mutable and getattr(args[0], "is_cpu", False)
        if on_device and (strays or writes_host) and kind not in TRANSFERS:
            raise RuntimeError(f"{operation} got tensors on both the CPU and the device")
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"{operation} got a CPU generator for a tensor on the device")

        twins = {id(x): _on_storage(x, x.untyped_storage().hidden) for x in on_device}
        host_args, host_kwargs = tree_map(
            lambda x: HOST if isinstance(x, torch.device) else twins.get(id(x), x), (args, kwargs)
        )
        result = operation(*host_args, **host_kwargs)
        if kind is aten._to_copy and result.untyped_storage() is host_args[0].untyped_storage():
            result = result.clone()
        leaves = writes_host or kwargs.get("device") == HOST
        masks = any(index is not None and index.dtype == torch.bool for index in indices)
        if leaves or masks or kind in WAITING or isinstance(result, bool | int | float | complex):
            places = (f"{f.f_code.co_filename}:{line}" for f, line in traceback.walk_stack(None))
            self.host_reads += [place for place in places if "/mocoexp/" in place][:1]
        if leaves:
            return result
        return tree_map(lambda x: _hide(x, on_device, twins, self), result)


class AnyDevice(CPUAccelerator):
    """Lets Lightning fit on the mock device."""

    def setup_device(self, device):
        pass


class _Allocation:
    def __init__(self, mode, n_bytes):
        self.mode, self.n_bytes = mode, n_bytes
        mode.held_bytes += n_bytes
        mode.peak_bytes = max(mode.peak_bytes, mode.held_bytes)

    def __del__(self):
        self.mode.held_bytes -= self.n_bytes


def _keep(key):
    return torch._C._SetExcludeDispatchKeyGuard(key, False)


def _hide(value, inputs, twins, mode):
    """The meta tensor for a result, sharing storage with an input if the result does."""
    if not isinstance(value, torch.Tensor):
        return value
    hidden = value.untyped_storage()
    for tensor in inputs:
        if twins[id(tensor)] is value:
            if tensor.shape != value.shape or tensor.stride() != value.stride():
                tensor.resize_(value.shape).as_strided_(value.shape, value.stride())
            return tensor
    storages = [tensor.untyped_storage() for tensor in inputs]
    storage = next((other for other in storages if other.hidden is hidden), None)
    if storage is None:
        storage = torch.UntypedStorage(hidden.nbytes(), device=DEVICE)
        storage.hidden, storage.allocation = hidden, _Allocation(mode, hidden.nbytes())
    return _on_storage(value, storage)


def _on_storage(like, storage):
    tensor = torch.empty(0, dtype=like.dtype, device=storage.device)
    tensor.set_(storage, like.storage_offset(), like.shape, like.stride())
    torch._C._set_conj(tensor, like.is_conj())
    torch._C._set_neg(tensor, like.is_neg())
    return tensor


def _forget_cached_tensors():
    """Plain meta tensors, which other tests leave in caches, have no numbers behind them."""
    for name, module in list(sys.modules.items()):
        if name.startswith("mocoexp."):
            for value in vars(module).values():
                if hasattr(value, "cache_clear"):
                    value.cache_clear()


@contextmanager
def mock_device():
    """Within it, DEVICE works. Gives the mode, whose `host_reads` lists source lines."""

    def by_way_of_the_host(make):
        # torch would skip the values of a literal on the meta device.
        def made(values, *args, device=None, **kwargs):
            tensor = make(values, *args, **kwargs)
            return tensor if device is None else tensor.to(device)

        return made

    def new_tensor(self, values, dtype=None):
        return torch.tensor(values, dtype=dtype or self.dtype, device=self.device)

    _forget_cached_tensors()
    with (
        patch.object(torch, "tensor", by_way_of_the_host(torch.tensor)),
        patch.object(torch, "as_tensor", by_way_of_the_host(torch.as_tensor)),
        patch.object(torch.Tensor, "new_tensor", new_tensor),
        patch("torch.optim.adam._device_dtype_check_for_fused"),
        MockDevice() as mode,
    ):
        yield mode
