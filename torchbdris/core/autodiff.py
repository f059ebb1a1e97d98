"""Staying right under what PyTorch does to a function: autograd, `torch.func`, export and tracing.

Where automatic differentiation ends, it ends in an error and not in a wrong number. `torch.export` and
`torch.jit.trace` record one path through the code, so no value may choose that path.
"""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbdris.core.internals import assert_when_run, transforms

T = TypeVar("T")

_SECOND = (
    "torchbdris has no second derivatives: a gradient from it cannot be differentiated again. "
    "Take finite differences of the gradient"
)
_VMAP = "a solver cannot run under torch.func.vmap. Put the channels on a batch axis instead, which is also faster"
_FORWARD = "a solver has no forward-mode derivative. Use backward(), torch.func.grad or torch.func.jacrev"
_TRACE = (
    "torch.jit.trace would fix the choices that a solver makes for this input, and give wrong results for others. "
    "Use torch.export.export"
)


def exporting() -> bool:
    """Whether `torch.export` is running this code, on tensors that hold no values."""
    return torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling()


def tracing() -> bool:
    """Whether either of the two is. A shortcut that depends on values must then give way to the general formula."""
    return torch.jit.is_tracing() or exporting()


def refuse_export(what: str) -> None:
    if exporting():
        raise RuntimeError(f"torch.export cannot record {what}")


def possibly(mask: Tensor) -> bool:
    """Whether any entry of `mask` is true, or may be so for a later input of the recorded program."""
    return tracing() or bool(unwrapped(mask).any())


def require(condition: Tensor, message: str, details: Callable[[], str] | None = None) -> None:
    """Raise `ValueError` unless all of `condition` holds. An exported program checks it each time that it runs.

    Args:
        details: gives a better message, which quotes the values.
    """
    if exporting():
        assert_when_run(condition.all(), message)
    elif not unwrapped(condition).all():
        raise ValueError(details() if details else message)


def unwrapped(tensor: Tensor) -> Tensor:
    """The values of `tensor`, for a check. Under `vmap`, those of the whole batch."""
    return (torch.func.debug_unwrap(tensor) if transforms() else tensor).detach()


def differentiated(*tensors: Tensor) -> bool:
    """Whether a derivative is wanted in `tensors`. Under `vmap` or forward mode, `requires_grad` does not say."""
    return any(x.requires_grad or _has_tangent(x) for x in tensors) or bool(transforms())


def _has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


def require_reverse_mode(*tensors: Tensor) -> None:
    """Refuse what a solver cannot run under."""
    refuse_forward_mode(*tensors)
    if "Vmap" in transforms() and any(map(_is_batched, tensors)):
        raise RuntimeError(_VMAP)


def refuse_forward_mode(*tensors: Tensor) -> None:
    """Refuse that, and `torch.jit.trace`."""
    if torch.jit.is_tracing():
        raise RuntimeError(_TRACE)
    if "Jvp" in transforms() or any(map(_has_tangent, tensors)):
        raise RuntimeError(_FORWARD)


def _is_batched(tensor: Tensor) -> bool:
    return unwrapped(tensor).ndim > tensor.ndim


class _Refusal(torch.autograd.Function):
    """A copy of `tensor` that depends on `anchor`, and raises `message` if a derivative reaches it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, anchor: Tensor, message: str) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.message = inputs[2]

    @staticmethod
    def backward(ctx: Any, *derivatives: Any) -> Any:
        raise RuntimeError(ctx.message)

    jvp = backward


def without_derivative(tensor: Tensor, anchor: Tensor, message: str) -> Tensor:
    """Return `tensor`, whose derivative in `anchor` is unknown."""
    if not exporting():
        return _Refusal.apply(tensor, anchor, message) if anchor.requires_grad else tensor
    # An exported program keeps no function of ours, but torch itself refuses to differentiate this step.
    zero = anchor_of([anchor]).heaviside(tensor.real.new_zeros((), dtype=torch.float64))
    return tensor + zero.to(tensor.real.dtype)


def anchor_of(tensors: Iterable[Tensor]) -> Tensor:
    """A zero that depends on all the `tensors`, and reads none of their entries."""
    return torch.stack([x[None][:0].sum().real.double() for x in tensors]).sum()


class _Partial(_Refusal):
    """A refusal that raises only for the entries at which its `anchor` is false."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.message = inputs[2]

    @staticmethod
    def backward(ctx: Any, derivative: Any) -> Any:
        if unwrapped((derivative != 0) & ~ctx.saved_tensors[0]).any():
            raise RuntimeError(ctx.message)
        return derivative, None, None


def where_defined(tensor: Tensor, defined: Tensor, message: str) -> Tensor:
    """Return `tensor`, which raises `message` if a derivative reaches an entry that is not `defined`."""
    return _Partial.apply(tensor, defined, message)


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def backward(ctx: Any, derivative: Any) -> Any:
        return _Refusal.apply(derivative, *ctx.saved_tensors, _SECOND) if torch.is_grad_enabled() else derivative

    @staticmethod
    def jvp(ctx: Any, derivative: Any) -> Any:
        return _Refusal.apply(derivative, *ctx.saved_tensors, _SECOND)


def first_order(tensor: Tensor, *inputs: Tensor) -> Tensor:
    """Return `tensor`, which was computed from `inputs` in a way that is right for its first derivative alone.

    An exported program would keep only part of that way, so there it has no derivative at all.
    """
    if exporting():
        return without_derivative(tensor, anchor_of([tensor, *inputs]), _SECOND)
    active = transforms()
    if active.count("Jvp") > 1:
        raise RuntimeError(_SECOND)
    return _FirstOrder.apply(tensor) if tensor.requires_grad or active else tensor


class _Outside(torch.autograd.Function):
    """Torch leaves every transform to run a function's `forward`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(job: Callable[..., None], *tensors: Tensor) -> Tensor:
        job(*tensors)
        return tensors[0].new_empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


def constant(job: Callable[..., T], *tensors: Tensor) -> T:
    """Return `job(*tensors)` on plain tensors, unseen by autograd and by `torch.func`."""
    results = []
    _Outside.apply(lambda *plain: results.append(job(*plain)), *(tensor.detach() for tensor in tensors))
    return results[0]
