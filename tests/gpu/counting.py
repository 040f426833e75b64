"""What a call would ask of a GPU: launches, bytes, registers, and reads back to the host."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "_local_scalar_dense"}
READS = {"item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__index__"}
SIZED_BY_VALUES = {"nonzero", "masked_select", "equal", "_unique2", "_linalg_check_errors"}


def footprint(tensor):
    """The bytes of its distinct entries."""
    sizes = [size for size, step in zip(tensor.shape, tensor.stride(), strict=True) if step]
    return torch.Size(sizes).numel() * tensor.itemsize


class Count(TorchDispatchMode):
    """`operations` are torch's that compute, and `kernels` Triton's.

    An operation moves each of its tensors once. An interpreted kernel moves all that it loads and
    stores, with no credit for caches.
    """

    def __init__(self):
        super().__init__()
        self.operations, self.kernels, self.reads, self.bytes = [], [], [], 0
        self.largest = 0

    @property
    def launches(self):
        return len(self.operations) + len(self.kernels)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        out, name = func(*args, **(kwargs or {})), func.__name__.split(".")[0]
        shaping = name.startswith("new_") or name.endswith("_like")
        tensors = [
            t for t in tree_leaves(out if shaping else (args, out)) if isinstance(t, torch.Tensor)
        ]
        masked = name == "index" and any(t.dtype == torch.bool for t in tensors[1:-1])
        self.reads += [name] * (name in SIZED_BY_VALUES or masked)
        if not (func.is_view or name in FREE or torch.Tag.inplace_view in func.tags):
            self.operations.append(name)
            self.largest = max([self.largest, *map(footprint, tensors)])
            self.bytes += sum(map(footprint, tensors))
        return out


class _Reads(TorchFunctionMode):
    def __init__(self, names):
        super().__init__()
        self.names = names

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.names += [func.__name__] * (func.__name__ in READS)
        return func(*args, **(kwargs or {}))


def _watch_interpreter(count, stack):
    from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

    launch = GridExecutor.__call__

    def hidden(executor, *args, **keywords):
        count.kernels.append(executor.fn.__name__)
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            return launch(executor, *args, **keywords)

    def watch(name, pointer, mask):
        method = getattr(InterpreterBuilder, name)

        def watched(builder, *args, **keywords):
            size = args[pointer].get_element_ty().primitive_bitwidth // 8
            count.bytes += int(args[mask].data.sum()) * size
            return method(builder, *args, **keywords)

        stack.enter_context(mock.patch.object(InterpreterBuilder, name, watched))

    stack.enter_context(mock.patch.object(GridExecutor, "__call__", hidden))
    watch("create_masked_load", 0, 1)
    watch("create_masked_store", 0, 2)
    watch("create_atomic_rmw", 1, 3)


@contextlib.contextmanager
def counting():
    with contextlib.ExitStack() as stack:
        count = Count()
        if "triton" in sys.modules:
            _watch_interpreter(count, stack)
        with _Reads(count.reads), count:
            yield count


def compiled(target, neighbours=False):
    """For each work of `compiling`, its kernels' names, registers, spills and shared memory."""
    command = [sys.executable, "-m", "tests.gpu.compiling", target, *["neighbours"] * neighbours]
    environment, root = os.environ | {"TRITON_INTERPRET": "0"}, Path(__file__).parents[2]
    lines = subprocess.check_output(command, env=environment, cwd=root).splitlines()
    return dict(map(json.loads, lines))
