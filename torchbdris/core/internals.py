"""Every private name of PyTorch that the toolkit uses. No public one does the same, and a release may change any."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch._C import _functorch
from torch.utils._pytree import GetAttrKey, register_pytree_node, tree_leaves
from torch.utils.data._utils.collate import default_collate_fn_map

__all__ = ["GetAttrKey", "default_collate_fn_map", "register_pytree_node", "tree_leaves"]

# The module that `torch.compile` loads, and the attribute in which a compiled module holds the original.
COMPILER, ORIGINAL_MODULE = "torch._dynamo", "_orig_mod"
# What torch itself keeps in the `__dict__` of a module.
MODULE_ATTRIBUTES = {*vars(nn.Module()), "_compiled_call_impl", "_load_hook", "_initialize_hook"}
# The library that is linked against torch's OpenMP and MKL.
LIBRARY = torch._C.__file__

# A check that an exported program keeps.
assert_when_run = torch._assert_async


def transforms() -> list[str]:
    """The `torch.func` transforms that enclose this call: `Grad`, `Jvp` or `Vmap`."""
    return [level.key().name for level in _functorch.get_interpreter_stack() or ()]


def intercepted() -> bool:
    """Whether a dispatch mode or a profiler sees this thread's operations."""
    return bool(torch._C._len_torch_dispatch_stack()) or torch.autograd._profiler_enabled()


def edits(tensor: Tensor) -> int:
    """Counts the changes in place."""
    return 0 if tensor.is_inference() else tensor._version


def unsaved_buffers(module: nn.Module) -> dict[str, Tensor | None]:
    """The module's own buffers that its `state_dict` leaves out."""
    return {name: x for name, x in module._buffers.items() if name in module._non_persistent_buffers_set}


def forward_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    return [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]
