"""The random part of a scenario. A change to the order of these draws changes every seeded result."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbdris.scenarios.fields import ScenarioFields

# Channels are drawn in blocks of about this many entries, each from its own seed, so that a realisation depends on its
# index and not on how many are drawn at once.
_BLOCK_ENTRIES = 2**14


def fading(
    scenario: ScenarioFields, seed: Sequence[int], elements: int, *, rice_factor: float, count: int, first: int
) -> list[Tensor]:
    """Return `H`, `F` and `G` of unit mean entry power, `(count, subcarriers, rows, columns)`, and the users' places.

    The lines of sight of `F` and `G` are those of linear arrays at random angles. Both have `elements` columns.
    """
    rows, nt = scenario.users * scenario.rx_antennas, scenario.tx_antennas
    size = max(1, _BLOCK_ENTRIES // (elements * (rows + nt)))
    shapes = [(rows, nt), (rows, elements), (nt, elements)]
    arrays = [np.empty((count, scenario.subcarriers or 1, *shape), complex) for shape in shapes]
    arrays.append(np.empty((count, scenario.users, 3)))
    for block in range(first // size, (first + count - 1) // size + 1):
        rng = np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=(*seed[1:], block)))
        offset = block * size - first
        low, high = max(offset, 0), min(offset + size, count)
        kept, outputs = slice(low - offset, high - offset), [array[low:high] for array in arrays]
        _draw(scenario, 1 / (1 + rice_factor), size, rng, kept, outputs)
    return list(map(torch.from_numpy, arrays))


def _draw(
    scenario: ScenarioFields,
    scattered: float,
    count: int,
    rng: np.random.Generator,
    kept: slice,
    outputs: list[np.ndarray],
) -> None:
    """Draw `count` realisations, and write the `kept` ones.

    The later taps are drawn last, so that links which differ in their taps share the first ones.
    """
    rows, nt, elements = scenario.users * scenario.rx_antennas, scenario.tx_antennas, outputs[1].shape[-1]

    def rayleigh(rows: int, columns: int) -> np.ndarray:
        return rng.standard_normal((count, rows, 2 * columns))[kept].view(complex) * math.sqrt(0.5)

    def steering(size: int) -> np.ndarray:
        """A half-wavelength uniform linear array, at a uniformly random angle."""
        return np.exp(1j * np.pi * np.sin(rng.uniform(0, 2 * np.pi, (count, 1))[kept]) * np.arange(size))

    def sight(antennas: int) -> np.ndarray:
        return math.sqrt(1 - scattered) * steering(antennas)[:, :, None] * steering(elements)[:, None, :]

    H = [rayleigh(rows, nt)]
    F_sight = np.concatenate([sight(scenario.rx_antennas) for _ in range(scenario.users)], 1)
    F = [rayleigh(rows, elements)]
    G_sight, G = sight(nt), [rayleigh(nt, elements)]
    outputs[3][:] = _places(scenario, count, rng)[kept]
    for _ in range(1, scenario.taps):
        for taps in (H, F, G):
            taps.append(rayleigh(*taps[0].shape[1:]))
    subcarriers = scenario.subcarriers or 1
    # G enters conjugated, so its delays turn the other way.
    for output, taps, sign, line in zip(outputs, (H, F, G), (-1, -1, 1), (None, F_sight, G_sight), strict=False):
        delays = np.exp(sign * 2j * np.pi * np.outer(range(subcarriers), range(scenario.taps)) / subcarriers)
        np.einsum("kl,lnij->nkij", delays / math.sqrt(scenario.taps), taps, out=output)
        if line is not None:
            output *= math.sqrt(scattered)
            output += line[:, None]


def fixed_places(scenario: ScenarioFields) -> Sequence[Sequence[float]] | None:
    """Return where the users stand, unless that is random."""
    return scenario.user_positions or ([scenario.rx_position] if scenario.users == 1 else None)


def _places(scenario: ScenarioFields, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the places of the users, `(count, users, 3)`."""
    if places := fixed_places(scenario):
        return np.tile(places, (count, 1, 1))
    area, turn = rng.uniform(size=(2, count, scenario.users))
    offset = scenario.user_radius * np.sqrt(area) * np.exp(2j * np.pi * turn)
    return np.stack([offset.real, offset.imag, 0 * area], -1) + scenario.rx_position
