"""A stand-in for a GPU, which counts what a real one would be slow at.

Every tensor stays on the CPU, and says that it is on `cuda:0`. So the code takes the branches of a GPU. That tensors
are made on the right device is tested apart, with `meta` as the default.
"""

from contextlib import ExitStack, contextmanager, nullcontext
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

_ANSWERS = {"device": torch.device("cuda:0"), "is_cpu": False, "is_cuda": True}
_READS = {"_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "allclose", "masked_select", "_unique2"}
_EIGH = {"linalg_eigh", "linalg_eigvalsh"}
_SVD = {"linalg_svd", "linalg_svdvals", "linalg_pinv"}
_QR = {"linalg_qr", "geqrf", "linalg_householder_product", "ormqr"}


class Costs(TorchDispatchMode):
    """Counts as if all tensors were on a GPU.

    Attributes:
        waits: the calls that read a value. So does each `eigh` and `svd`, to check that it converged.
        eigenproblems: the number of matrices in each call of `eigh`. `singular` is the same for `svd`.
        looped: the calls that would take their matrices one at a time.
    """

    def __init__(self):
        super().__init__()
        self.waits, self.eigenproblems, self.singular, self.looped = 0, [], [], []

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        whole = function.overloadpacket.__name__
        name = whole.removeprefix("_")
        masked = (
            name.startswith("index") and isinstance(arguments[1], list | tuple) and any(map(_is_mask, arguments[1]))
        )
        self.waits += whole in _READS or masked
        if name in _EIGH | _SVD | _QR:
            count, size = arguments[0].shape[:-2].numel(), max(arguments[0].shape[-2:])
            if name not in _QR:
                self.waits += 1
                (self.eigenproblems if name in _EIGH else self.singular).append(count)
            if count > 1 and name not in _EIGH and (name in _QR or size > 32):
                self.looped.append((name, tuple(arguments[0].shape)))
        return function(*arguments, **keywords or {})


def _is_mask(index):
    return index is not None and index.dtype == torch.bool


class _Disguise(TorchFunctionMode):
    def __init__(self, costs):
        super().__init__()
        self.costs = costs

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, keywords = getattr(function, "__name__", ""), dict(keywords or {})
        if name == "__get__" and getattr(function.__self__, "__name__", "") in _ANSWERS:
            return _ANSWERS[function.__self__.__name__]
        if name == "cuda":
            return arguments[0]
        self.costs.waits += name in ("tolist", "cpu")
        if "device" in keywords:
            keywords["device"] = "cpu"
        if name == "to":
            arguments = ["cpu" if isinstance(x, str | torch.device) else x for x in arguments]
        return function(*arguments, **keywords)


@contextmanager
def stand_in(free=64e9, count=1):
    """Gives the `Costs` of its block, on one of `count` cards that have so many bytes `free`."""
    answers = {"is_available": True, "device_count": count, "synchronize": None, "mem_get_info": (int(free),) * 2}
    with ExitStack() as stack:
        for name, answer in (answers | {"memory_reserved": 0, "memory_allocated": 0}).items():
            stack.enter_context(patch.object(torch.cuda, name, lambda *_, answer=answer: answer))
        stack.enter_context(patch.object(torch.cuda, "default_generators", [torch.Generator()] * count))
        costs = stack.enter_context(Costs())
        stack.enter_context(_Disguise(costs))
        yield costs


def any_gpu():
    """A block in which `"cuda"` works: on the real GPU if there is one, and else on the stand-in."""
    return nullcontext() if torch.cuda.is_available() else stand_in()
