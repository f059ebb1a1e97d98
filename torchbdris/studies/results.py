"""The results of a comparison, with their means and confidence intervals."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchbdris.data.checks import check_choice, suggestion
from torchbdris.io.outputs import Row
from torchbdris.solvers.convergence import notice
from torchbdris.studies.labels import METRICS
from torchbdris.studies.points import Result
from torchbdris.studies.statistics import mean_and_margin
from torchbdris.studies.sweeps import Axis

NON_RECIPROCAL = "non-reciprocal"
# A tight bound and a design in single precision may differ by rounding.
_ROUNDING = 1e-6


class Interval(NamedTuple):
    """The mean over the realisations at each point, and the ends of its 95% confidence interval, each `(points,)`."""

    mean: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, samples: Tensor) -> "Interval":
        """Compute the mean and its interval, without the entries that are NaN."""
        mean, margin = samples.new_tensor([mean_and_margin(row[~row.isnan()]) for row in samples]).T
        return cls(mean, mean - margin, mean + margin)

    @property
    def margin(self) -> Tensor:
        return self.high - self.mean


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results(Mapping[str, Tensor]):
    """The data of a `Table`, and the statistics that follow from it."""

    points: list[dict[str, Any]]
    metric: str
    settings: str
    # The others are for the modules that print, save and draw it.
    results: dict[str, list[Result]]
    panels: list[str]
    axes: list[Axis]
    positions: list[Row]
    quantities: dict[str, str]
    bounds: dict[str, list[str]]
    constrained: bool

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __getitem__(self, label: str) -> Tensor:
        if label not in self._values or label in self._broken:
            raise KeyError(self._broken.get(label) or f"no curve is named {label!r}; {suggestion(str(label), [*self])}")
        return self._values[label].clone()

    def __iter__(self) -> Iterator[str]:
        return (label for label in self.results if label not in self._broken)

    def __len__(self) -> int:
        return len(self.results) - len(self._broken)

    @property
    def realisations(self) -> int:
        return next(iter(self._values.values())).shape[1]

    @property
    def seconds(self) -> dict[str, Tensor]:
        """The time that each curve took at each point, for all the realisations together, `(points,)`."""
        return {label: _tensor([result["seconds"] for result in self.results[label]]) for label in self}

    def interval(self, label: str) -> Interval:
        """Return the `mean` of one curve, and the `low` and `high` ends of its 95% interval, each `(points,)`."""
        return Interval.of(self[label])

    def difference(self, first: str, second: str) -> Interval:
        """Return the same for `first` less `second`, paired by realisation. That interval is far narrower."""
        return Interval.of(self[first] - self[second])

    def with_metric(self, metric: str) -> Self:
        """Return the same runs under another metric, without solving again. Only `tb.compare` can give `gain`."""
        if check_choice(metric, "metric", METRICS) not in self.quantities:
            raise ValueError(f"this table holds {', '.join(self.quantities)}. Pass metric={metric!r} to tb.compare")
        return dataclasses.replace(self, metric=metric)

    def note(self, label: str) -> str:
        """What a reader must know of a curve to compare it with the others."""
        return NON_RECIPROCAL * any(result.get("reciprocal") is False for result in self.results[label])

    def remarks(self, what: str = "this comparison") -> Iterator[str]:
        """Warnings that the results give cause for."""
        yield from self._broken.values()
        distinct = {id(x["value"]): x for results in self.results.values() for x in results}.values()
        count, total = map(sum, zip(*(result.get("unfinished", (0, 0)) for result in distinct), strict=True))
        if count:
            yield notice(count, total, f" in {what}")
        if any(self[label].isnan().any() for label in self):
            yield f"{what} leaves out infeasible realisations, and counts them"
        for label in self if self.metric == "weakest" else ():
            if all(result.get("users") == 1 for result in self.results[label]):
                yield f"the objective of {label!r} has one user, so its weakest rate is its whole rate"
        for axis in filter(self._changes_nothing, self.axes):
            yield (
                f"the sweep over {axis.name} changed no curve of {what}. A curve keeps its own settings, and an "
                "objective or an architecture that it gives as an instance; give those to all the curves instead"
            )

    @cached_property
    def _values(self) -> dict[str, Tensor]:
        return {label: torch.stack([self._metric_of(x) for x in results]) for label, results in self.results.items()}

    def _metric_of(self, result: Result) -> Tensor:
        def met(each: Result, name: str) -> Tensor:
            return _tensor(each[name]).where(_tensor(each["feasible"]) == 1, math.nan)

        if self.metric == "gain":
            return met(result, "rate") - met(result["direct"], "rate")
        values = met(result, self.metric)
        # Powers are averaged in decibels. In watts, one bad channel could outweigh all the others.
        return 10 * values.log10() + 30 if self.metric == "transmit_power" else values

    @cached_property
    def _broken(self) -> dict[str, str]:
        """The bounds that are not above every curve that they should bound, each with the reason."""
        reasons = {}
        for bound, others in self.bounds.items():
            top = self._values[bound]
            above = [label for label in others if (self._values[label] > top + _ROUNDING * (1 + top.abs())).any()]
            if top.isnan().any() or above:
                cause = f"{above[0]!r} is above it" if above else f"it says nothing of the {self.metric} here"
                reasons[bound] = f"the bound {bound!r} is left out, since {cause}"
        return reasons

    def _changes_nothing(self, axis: Axis) -> bool:
        """Whether all the points that differ only along `axis` have the same rates, and there are such points."""
        lines: dict[str, list[int]] = {}
        for index, (panel, position) in enumerate(zip(self.panels, self.positions, strict=True)):
            lines.setdefault(repr([panel, *(position[x.column] for x in self.axes if x != axis)]), []).append(index)
        if len({position[axis.column] for position in self.positions}) == 1:
            return False
        return all(
            np.array_equal(results[index][name], results[line[0]][name], equal_nan=True)
            for results in self.results.values()
            for line in lines.values()
            for index in line
            for name in ("rate", "value", "feasible")
        )


def _tensor(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
