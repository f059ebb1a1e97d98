"""The paper's Algorithm 1: alternate waterfilling with minorise-maximise steps on the surface."""

import torch
from torch import Tensor

from torchbdris.core.link import Link
from torchbdris.core.minoriser import Minoriser
from torchbdris.core.waterfilling import covariance
from torchbdris.engine.design import Outcome
from torchbdris.solvers.ascent.alternation import alternate
from torchbdris.solvers.ascent.loop import threshold


def mm(
    link: Link,
    uniform: bool,
    *,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
    max_minorisers: int = 4,
    max_steps: int = 4,
) -> Outcome:
    """Maximise the capacity by minorise-maximise.

    An iteration is one waterfilling, up to `max_minorisers` bounds, and up to `max_steps` geodesic steps on each.

    Each of the three loops ends when it gains less than `tolerance` bits; the two inner ones, a tenth of that.
    """

    def improve(link: Link, rate: Tensor) -> Link:
        R = covariance(link.equivalent(), uniform)
        least = threshold(rate, tolerance / 10)
        running = torch.ones_like(rate, dtype=torch.bool)
        for _ in range(max_minorisers):
            link, gain = _maximise(Minoriser.at(link.equivalent(), R), link, running, least, max_steps)
            running = gain > least
            if not running.any():
                break
        return link

    return alternate(link, improve, uniform, tolerance, max_iterations)


def _maximise(bound: Minoriser, link: Link, running: Tensor, least: Tensor, max_steps: int) -> tuple[Link, Tensor]:
    value = torch.zeros_like(least)
    for _ in range(max_steps):
        previous = value
        _, link, value = bound.line_search(link, bound.best_step(link) * running.view(-1, 1, 1, 1), previous)
        running = value - previous > least
        if not running.any():
            break
    return link, value
