"""The curvature of the default solver and the minoriser of the paper, against NumPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests import oracles
from torchbdris.core.link import Link
from torchbdris.core.minoriser import Minoriser
from torchbdris.solvers.ascent.hessian import basis_for, expand


@pytest.mark.parametrize(("nr", "nt", "groups"), [(3, 3, 1), (2, 4, 2), (4, 2, 3)])
@pytest.mark.parametrize("power", [0.3, 100])
def test_expansion_matches_finite_differences(nr, nt, groups, power):
    H, F, G = oracles.links(0, (1,), nr, nt, 6)
    H, F, rank = H * power**0.5, F * power**0.5, 6 // groups
    At, Bt = (torch.from_numpy(link).mT.unflatten(1, (groups, rank)) for link in (F, G.conj()))
    basis = basis_for(groups, rank, At.device)
    _, expansion = expand(Link.at_identity(torch.from_numpy(H), At, Bt), False, basis)
    s = np.random.default_rng(1).standard_normal(len(basis.blocks))
    S = scipy.linalg.block_diag(*(s @ basis.blocks.numpy()).reshape(groups, rank, rank))

    def gains(step):
        return np.linalg.svd(H + F @ scipy.linalg.expm(1j * step * S) @ oracles.herm(G), compute_uv=False) ** 2

    powers = oracles.bisected_powers(gains(0), 1)
    below, at, above = (np.log1p(powers * gains(step)).sum() for step in (-1e-4, 0, 1e-4))
    assert -2 * expansion.z[0].imag.numpy() @ s == pytest.approx((above - below) / 2e-4, rel=1e-5)
    assert -2 * s @ expansion.stiffness(basis)[0].numpy() @ s == pytest.approx(
        (above - 2 * at + below) / 1e-8, rel=1e-4
    )


def test_the_minoriser_is_a_tight_lower_bound():
    rng = np.random.default_rng(2)
    Ht, change = 2 * oracles.gaussian(rng, 50, 3, 2), oracles.gaussian(rng, 50, 3, 2)
    R = oracles.best_covariance(Ht, 1, 1)
    bound = Minoriser.at(torch.from_numpy(Ht), torch.from_numpy(R))
    for size in (1e-4, 0.1, 3):
        gain = np.log(2) * (oracles.log_det_rate(Ht + size * change, R, 1) - oracles.log_det_rate(Ht, R, 1))
        slack = gain - bound.value(torch.from_numpy(Ht + size * change)).numpy()
        assert slack.min() > -1e-12
        assert slack.max() < 20 * size**2
