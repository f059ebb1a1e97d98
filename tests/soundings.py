"""The true rate of a design that was made from pilots."""

import torchbdris as tb
from tests import oracles


def true_rate(ch, seen, power, noise, **options):
    theta = oracles.array(tb.solve(seen, power, noise, **options).theta)
    return oracles.capacity(oracles.equivalent(ch, theta), power, noise).mean()
