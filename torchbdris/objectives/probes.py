"""Rows of the channel that get no stream, such as a sensing target, a harvester or a protected receiver."""

from typing import Any

import torch
from torch import Tensor

from torchbdris.data.channel import Channel
from torchbdris.objectives.base import Draw, Gradients, Objective, Wrapper, changed
from torchbdris.objectives.margins import margins_of
from torchbdris.objectives.overrides import MEANING, VARIABLES, is_ours
from torchbdris.objectives.structure import Structure


class WithoutProbes(Wrapper):
    """An objective that sees the users' rows alone, and only its own tensors."""

    def __init__(self, objective: Objective, probes: tuple[int, ...]) -> None:
        self.objective, self.probes, self.shared = objective, probes, objective.shared
        self.tensors, self.streams = objective.tensors, objective.streams

    @property
    def pooled(self) -> bool:
        return getattr(self.objective, "pooled", False)

    def describe(self) -> dict[str, Any]:
        return self.objective.describe()

    def rows(self, count: int) -> list[int]:
        """The users' among `count` rows."""
        return [row for row in range(count) if row not in self.probes]

    def _served(self, Heq: Tensor) -> Tensor:
        return Heq[..., self.rows(Heq.shape[-2]), :] if self.probes else Heq

    def _users_of(self, channel: Channel) -> Channel:
        """Return the channel of the users alone, as far as `check` needs it."""
        return Channel(self._served(channel.H), self._served(channel.F), channel.G) if self.probes else channel

    def check(self, channel: Channel) -> None:
        nr = channel.rx_antennas
        if self.probes and max(self.probes) >= nr:
            raise ValueError(f"row {max(self.probes)} is to be a probe, but the channel's count from 0 to {nr - 1}")
        if len(self.probes) == nr:
            raise ValueError("every row of the channel is a probe, so no user is left to serve")
        try:
            self.objective.check(self._users_of(channel))
        except ValueError as error:
            note = f", not counting the probes in rows {list(self.probes)}" * bool(self.probes)
            raise ValueError(f"{error}{note}") from None

    def _structure(self) -> Structure:
        inner, plain = self.objective._structure(), is_ours(self, *MEANING, *VARIABLES, "gradients")
        return inner._replace(
            columns=lambda nr, nt: inner.columns(nr - len(self.probes), nt),
            has_gradients=inner.has_gradients and plain,
            own_budget=inner.own_budget or not is_ours(self, "feasible"),
            is_rate=inner.is_rate and is_ours(self, "value"),
            probes=self.probes,
            targets=None,
            floor=inner.floor and changed(self, objective=inner.floor),
            relaxation=inner.relaxation and changed(self, objective=inner.relaxation),
        )

    def value(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return self.objective.value(self._served(Heq), W, *tensors[: len(self.tensors)])

    def user_rates(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self.objective.user_rates(self._served(Heq), W)

    def margins(self, Heq: Tensor, W: Tensor, *tensors: Tensor) -> Tensor:
        return margins_of(self.objective, self._served(Heq), W, *tensors[: len(self.tensors)])

    def feasible(self, W: Tensor) -> Tensor:
        return self.objective.feasible(W)

    def _budgeted(self, W: Tensor) -> Tensor:
        return self.objective._budgeted(W) if is_ours(self, "feasible") else self.feasible(W)

    def initial(self, Heq: Tensor, draw: Draw | None = None) -> Tensor:
        return self.objective.initial(self._served(Heq), draw)

    def precoder(self, Heq: Tensor, X: Tensor) -> Tensor:
        W = self.objective.precoder(self._served(Heq), X)
        return W if is_ours(self.objective, "feasible") else self.feasible(W)

    def variables(self, Heq: Tensor, W: Tensor) -> Tensor:
        return self.objective.variables(self._served(Heq), W)

    def gradients(self, Heq: Tensor, X: Tensor, *tensors: Tensor) -> Gradients:
        gradients = self.objective.gradients(self._served(Heq), X, *tensors[: len(self.tensors)])
        if not self.probes:
            return gradients
        rows = torch.tensor(self.rows(Heq.shape[-2]), device=Heq.device)
        return gradients._replace(D=torch.zeros_like(Heq).index_copy(-2, rows, gradients.D))
