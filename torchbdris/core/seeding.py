"""Random draws that depend on a seed alone."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torchbdris.core.decompositions import qr
from torchbdris.core.partition import Partition


def gaussian(seed: Sequence[int], like: Tensor, *shape: int) -> Tensor:
    """Complex Gaussian entries that do not depend on the batch or the device."""
    return _gaussian(seed, *shape).to(like)


def stratified(seed: Sequence[int], like: Tensor, count: int, *shape: int) -> Tensor:
    """Return `count` Gaussian draws, in which the values of each entry are spread evenly over their distribution."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(size=(count, *shape, 2)).argsort(0) + rng.uniform(size=(count, *shape, 2))
    return torch.view_as_complex(torch.special.ndtri(torch.from_numpy(places / count))).to(like)


def _gaussian(seed: Sequence[int], *shape: int) -> Tensor:
    return torch.view_as_complex(torch.from_numpy(np.random.default_rng(seed).standard_normal((*shape, 2))))


def random_unitaries(seeds: Sequence[Sequence[int]], partition: Partition, rank: int) -> Tensor:
    """A uniformly random unitary block for each seed and group, `(seeds, groups, rank, rank)`, on the CPU."""
    draws = torch.stack([_gaussian(seed, partition.count, rank, rank) for seed in seeds])
    return partition.each(lambda X: qr(X)[0], draws)


@contextmanager
def seeded(seed: int | Sequence[int], device: torch.device | None = None) -> Iterator[None]:
    """Make the draws of torch, NumPy and Python depend on `seed` alone within a block.

    Outside it, they are untouched.
    """
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        generators.append(torch.cuda.default_generators[device.index or 0])
    states, others = [each.get_state() for each in generators], (np.random.get_state(), random.getstate())
    first, second, third = np.random.SeedSequence(seed).generate_state(3).tolist()
    for generator in generators:
        generator.manual_seed(first)
    np.random.seed(second)
    random.seed(third)
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        np.random.set_state(others[0])
        random.setstate(others[1])
