"""The fixed split of a file's channels."""

import numpy as np
import torch

from torchbdris.data.channel import Channel, flatten


def split(channel: Channel, shared: bool = False) -> dict[str, Channel]:
    """Disjoint `train`, `validation` and `test` sets of 80%, 10% and 10%, shuffled the same way on every call."""
    channel = flatten(channel, shared)
    return {name: channel[part] for name, part in split_indices(channel.batch_shape[0]).items()}


def split_indices(count: int) -> dict[str, torch.Tensor]:
    if count < 3:
        raise ValueError(f"training, validation and test sets need at least 3 realisations; the file has {count}")
    held = max(1, count // 10)
    order = torch.from_numpy(np.random.default_rng(0).permutation(count))
    return dict(zip(("train", "validation", "test"), order.split([count - 2 * held, held, held]), strict=True))
