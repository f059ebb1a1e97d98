"""The starts of a surface that is a function of parameters."""

from dataclasses import dataclass

from torchbdris.engine.design import Design, Outcome
from torchbdris.solvers.starts.search import Search


@dataclass
class ParameterSearch(Search):
    """No closed form gives a first start, so all are random but a warm one."""

    def _searched(self, design: Design, *rivals: Design) -> Outcome:
        link = design.link
        first = self._completed(design, link if self.start is None else link.random(self.seed), 0)
        return self._raced(first, link.random_starts(self.seed, range(1, self.schedule[0])), rivals, self.schedule)

    def _aimed(self, starts: Design, count: int, scattered: bool = True) -> Design:
        return starts
