"""The fixed split of a file's channels."""

import numpy as np
import torch

from torchbdris.data.channel import Channel, flatten


def split(channel: Channel, shared: bool = False) -> dict[str, Channel]:
    """Disjoint `train`, `validation` and `test` sets of 80%, 10% and 10%, shuffled the same way on every call.

    The subcarriers of a realisation stay together, and so does the last batch axis if it is `shared`.
    """
    channel = flatten(channel, shared or channel.subcarriers is not None)
    if (count := len(channel)) < 3:
        raise ValueError(f"training, validation and test sets need at least 3 realisations; the file has {count}")
    held = max(1, count // 10)
    parts = torch.from_numpy(np.random.default_rng(0).permutation(count)).split([count - 2 * held, held, held])
    return {name: channel[part] for name, part in zip(("train", "validation", "test"), parts, strict=True)}
