"""Tiny training runs, and what their tests compare."""

import torch
from torch import nn

import torchbdris as tb

DATA = "data.batch_size=8 data.held_out=16 data.steps_per_epoch=4 trainer.max_epochs=3"
TINY = f"train {DATA} scenario.elements=8 scenario.rx_antennas=2 scenario.tx_antennas=2"


def weights(path):
    return torch.cat([parameter.detach().flatten() for parameter in tb.load_model(path).parameters()])


def data(source, seed=0):
    sizes = {"batch_size": 8, "steps_per_epoch": 4, "held_out": 8}
    return tb.training.ChannelData(
        source, power=(1, 2), noise=1, seed=seed, estimation_error=(0, 0), group_sizes=[None], vary={}, **sizes
    )


def fingerprints(batch):
    return set(batch.truth.H[:, 0, 0].tolist())


def first_batch(data):
    return next(iter(data.train_dataloader()))


class _Reached(Exception):
    pass


def scored(batch, model):
    """The solution that a user's loss gets in a training step on `batch`, with its gradients."""

    def loss(solution, batch):
        raise _Reached(solution)  # The rest of the step needs a trainer.

    try:
        tb.training.RateTraining(model, loss=loss).training_step(batch, 0)
    except _Reached as reached:
        return reached.args[0]


class Fixed(nn.Module):
    """A diagonal surface with given angles, which keeps what it was shown."""

    def __init__(self, angles):
        super().__init__()
        self.angles, self.seen, self.unused = angles, None, nn.Parameter(torch.zeros(()))

    def forward(self, seen, power, noise):
        self.seen = seen
        return tb.diagonal(torch.exp(1j * self.angles))


QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


class Mine(nn.Module):
    """It keeps none of its arguments under their own names."""

    def __init__(self, hidden=3, gain=1.0, activation=None):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, hidden), activation or nn.Tanh(), nn.Linear(hidden, 1)).double()
        self.block, self.factor = tb.nn.UnrolledSolver(2), gain

    def forward(self, channel, power, noise):
        scale = self.factor * self.net(channel.H.real[..., :1, :1]).exp()
        start = channel.F.mH @ channel.H @ channel.G + scale * channel.F.mH @ channel.F.conj()
        return self.block(channel, power, noise, start=start)
