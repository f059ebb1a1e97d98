"""The global random generators, seeded for a while."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded(seed: Sequence[int], device: torch.device | None = None) -> Iterator[None]:
    """Within the block, the draws of torch, NumPy and Python depend on `seed` alone. Outside it, they are untouched."""
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        generators.append(torch.cuda.default_generators[device.index or 0])
    states, others = [each.get_state() for each in generators], (np.random.get_state(), random.getstate())
    first, second, third = np.random.SeedSequence(list(seed)).generate_state(3).tolist()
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
