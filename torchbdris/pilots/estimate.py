"""The function `estimate`, which finds the channel behind a sounding."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbdris.core import trees
from torchbdris.core.autodiff import exporting, require_reverse_mode, transforms
from torchbdris.core.linalg import TINY, energy, identity
from torchbdris.data.channel import Channel, with_links
from torchbdris.data.checks import check_rice_factor
from torchbdris.data.memory import COMPLEX_BYTES, require_memory
from torchbdris.data.sounding import Sounding, as_surface, check_sounding, estimate_system
from torchbdris.pilots.hypotheses import MOST_GUESSES, best_hypotheses
from torchbdris.pilots.regression import LEAST_SCATTER, Observations, variances
from torchbdris.pilots.waves import strongest_mode
from torchbdris.solvers.parallel import map_batch

# The signal is taken to have at least the first share of the noise, and the noise the second of the signal.
_WEAKEST_SIGNAL, _WEAKEST_NOISE = 0.05, 1e-10
# Roughly how many copies of its regressors and their Gram matrix a guess holds, and its recorded sweeps keep.
_SCRATCH_COPIES, _RECORDED_COPIES = 8, 200
FEATURES = 9


class Estimates(NamedTuple):
    """A few for each channel, the most probable first. Each tensor begins `(N, guesses)`.

    Under one of them, the expected link is `H + F Θ Gᴴ + Σₜ tr(Θₜᴴ (Θ − Θ̄)) Cₜ`, for the patterns' mean `Θ̄`.

    Attributes:
        F_wave: the line of sight in `F`, and `G_wave` likewise.
        correlations: the `Cₜ`, `(..., T, Nr, Nt)`, which come from the errors of `F` and `G` being correlated.
        free_energy: in nats.
        features: how much is known, in `FEATURES` numbers without a unit.
    """

    H: Tensor
    F: Tensor
    G: Tensor
    F_wave: Tensor
    G_wave: Tensor
    correlations: Tensor
    free_energy: Tensor
    features: Tensor


def estimate(sounding: Sounding, rice_factor: float | str | None = None) -> Channel:
    """Estimate the channel from a sounding. The estimate holds only for the groups that were sounded.

    Args:
        sounding: the measurements `(..., T, Nr, Nt)`, through at least two different patterns.
        rice_factor: without it, this is the bilinear estimator, which takes `F` and `G` to be Rayleigh. With it, this
            is the Rician estimator, which also looks for a line of sight of that strength at each antenna. That one
            expects a uniform linear surface, with the elements in order.

    Returns:
        A `Channel` with the batch axes `(...)`, which is differentiable. It predicts `Heq`, but pilots cannot say how a
        scale is split between `F` and `G`. Subcarriers are estimated one by one. It is marked as `estimated`, and
        `tb.solve` keeps to its `sounded` groups.

    Example:
        >>> sounding = tb.sound(tb.Scenario(elements=8).sample(2), 16, "20dBm", "-101dBm")
        >>> tb.estimate(sounding).F.shape
        torch.Size([2, 4, 8])
    """
    factor = 0.0 if rice_factor is None else min(check_rice_factor(rice_factor), 1 / LEAST_SCATTER)
    found = estimates(check_sounding(sounding), factor, 1)
    return as_channel(sounding, *(link[:, 0] for link in found[:3]))


def as_channel(sounding: Sounding, *links: Tensor) -> Channel:
    """Return `H`, `F` and `G`, `(..., N, rows, columns)`, with the sounding's batch axes, precision and system."""
    shaped = (x.reshape(x.shape[:-3] + sounding.batch_shape + x.shape[-2:]) for x in links)
    channel = with_links(sounding._blank, *(x.to(sounding.dtype) for x in shaped))
    channel._system = estimate_system(sounding)
    return channel


def flat_patterns(sounding: Sounding) -> Tensor:
    """Return `(N or 1, T, M, M or 1)` in double precision: as the patterns act, through any coupling."""
    patterns, S = sounding._patterns.to(torch.complex128), sounding.coupling
    if S is not None:
        patterns = as_surface(patterns).outgoing(S.unsqueeze(-3), identity(S).to(patterns.dtype))
    if patterns.shape[:-3].numel() > 1:
        patterns = patterns.expand(*sounding.batch_shape, -1, -1, -1)
        require_memory(patterns.numel() * COMPLEX_BYTES, "the patterns of every channel")
    return patterns.reshape(-1, *patterns.shape[-3:])


def estimates(sounding: Sounding, rice_factor: float | None, count: int) -> Estimates:
    """Return the estimates in double precision, along one batch axis. A `rice_factor` of `None` is estimated too."""
    received = sounding.received.to(torch.complex128).reshape(-1, *sounding.received.shape[-3:])
    variance, patterns = (sounding.noise.double() / sounding.power.double()).flatten(), flat_patterns(sounding)
    require_reverse_mode(received, patterns, variance)
    estimated = _as_one_operator if exporting() else _estimates
    return Estimates(*estimated(received, patterns, variance, sounding.coupling is not None, rice_factor, count))


def _estimates(
    received: Tensor, patterns: Tensor, variance: Tensor, coupled: bool, rice_factor: float | None, count: int
) -> list[Tensor]:
    (pilots, elements), spread = patterns.shape[1:3], energy((patterns - patterns[:, :1]).flatten(2))
    if not (spread > 1e-10 * energy(patterns.flatten(2))).all():
        raise ValueError(
            "at least two different patterns are needed to tell the surface from the direct link; got "
            + (f"{pilots} that are all alike" if pilots > 1 else "one")
        )
    group_size = elements if coupled else as_surface(patterns).group_size
    nr, nt = received.shape[-2:]
    regressors = nr * nt * (pilots + elements) if patterns.shape[-1] == 1 else elements * pilots * max(nr, nt)
    work = elements**2 + regressors + (len(patterns) > 1) * patterns[0].numel()
    entries = _SCRATCH_COPIES * work * (1 if rice_factor == 0 else MOST_GUESSES)
    require_memory(entries * COMPLEX_BYTES, "estimating one channel")
    tracked = any(each.requires_grad for each in (received, patterns, variance))
    if recorded := (tracked and torch.is_grad_enabled()) or bool(transforms()):
        what = f"the gradients of {len(received)} estimates, which torch.no_grad() does without,"
        require_memory(_RECORDED_COPIES * len(received) * work * COMPLEX_BYTES, what)

    def job(piece: slice) -> Estimates:
        own = patterns if len(patterns) == 1 else patterns[piece]
        return _estimated(received[piece], own, variance[piece], group_size, rice_factor, count)

    parts = map_batch(job, len(received), entries // _SCRATCH_COPIES, entries, received.device, recorded=recorded)
    # Copies, since autograd cannot save a tensor of inference mode.
    return [x.clone(memory_format=torch.contiguous_format) for x in trees.stack(parts)]


# The values decide how many sweeps are made, so an exported program calls the estimator as a whole. PyTorch 2.6
# cannot read the schema from these annotations.
_SCHEMA = "(Tensor received, Tensor patterns, Tensor variance, bool coupled, float? rice, SymInt count) -> Tensor[]"
_as_one_operator = torch.library.custom_op("torchbdris::estimates", _estimates, mutates_args=(), schema=_SCHEMA)


@_as_one_operator.register_fake
def _shapes(
    received: Tensor, patterns: Tensor, variance: Tensor, coupled: bool, rice_factor: float | None, count: int
) -> list[Tensor]:
    (channels, pilots, nr, nt), elements = received.shape, patterns.shape[2]
    shapes = [(nr, nt), *[(nr, elements), (nt, elements)] * 2, (pilots, nr, nt)]
    links = [received.new_empty(channels, count, *shape) for shape in shapes]
    return [*links, variance.new_empty(channels, count), variance.new_empty(channels, count, FEATURES)]


def _estimated(
    received: Tensor, patterns: Tensor, variance: Tensor, group_size: int, rice_factor: float | None, count: int
) -> Estimates:
    channels, pilots, nr, nt = received.shape
    elements, means = patterns.shape[-2], [each.mean(1, keepdim=True) for each in (received, patterns)]
    answers, trials = (received - means[0]).movedim(1, -1), patterns - means[1]
    signal = energy(answers.flatten(2)) / ((pilots - 1) * nr * nt) - variance
    power = (torch.maximum(signal, _WEAKEST_SIGNAL * variance) / elements).clamp_min(TINY)
    reach = (energy(trials.flatten(2)) / ((pilots - 1) * elements)).sqrt()
    answers = answers * power.rsqrt().view(-1, 1, 1, 1)
    shares = torch.stack([strongest_mode(each.flatten(2))[1] for each in (answers, answers.transpose(1, 2))], 1)
    trials = trials / reach.view(-1, 1, 1, 1)
    overlaps = trials[..., 0].mT @ trials[..., 0].conj() if trials.shape[-1] == 1 else None
    heard = Observations(answers, trials, (variance / power).clamp_min(_WEAKEST_NOISE), shares, overlaps)

    a, b, _, free_energy = best_hypotheses(heard, group_size, rice_factor, count)
    heard = heard.at(torch.arange(channels, device=received.device).repeat_interleave(count))
    floor, errors = variances(heard, a, b)
    residual, uncertainties = heard.residual(a.mean, b.mean), [each.uncertainty.mean(1) for each in (a, b)]
    correlations = (residual * (uncertainties[0] * uncertainties[1] / floor).view(-1, 1, 1, 1)).movedim(-1, 1)
    features = [heard.noise / elements, errors.mean((1, 2)) / elements, energy(residual.flatten(2)) / floor / pilots]
    for side, uncertainty in zip((a, b), uncertainties, strict=True):
        whole = side.modes.mean(1) + uncertainty
        features += [uncertainty / whole, side.scatter / whole, side.modes[:, -1] / whole]
    parts = (a.mean, b.mean.conj_physical(), a.wave, b.wave.conj_physical(), correlations, free_energy)
    F, G, F_wave, G_wave, correlations, free_energy = (x.unflatten(0, (channels, count)) for x in parts)
    # A scale that is split evenly keeps both links within the range of single precision.
    unit = (power.sqrt() / reach).sqrt().view(-1, 1, 1, 1)
    F, G, F_wave, G_wave = (unit * x for x in (F, G, F_wave, G_wave))
    return Estimates(
        means[0] - F @ as_surface(means[1]).scatter(G.mH),
        F,
        G,
        F_wave,
        G_wave,
        correlations * (power.sqrt() / reach.square()).view(-1, 1, 1, 1, 1),
        free_energy,
        torch.stack(features, 1).view(channels, count, FEATURES),
    )
