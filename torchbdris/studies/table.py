"""The result of `tb.compare`, which prints, saves and plots itself."""

import os
from typing import TYPE_CHECKING

from torchbdris.io.outputs import Row
from torchbdris.studies import export
from torchbdris.studies.results import Results

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Table(Results):
    """The results of `tb.compare`, as a mapping from each curve's label to a tensor `(points, realisations)`.

    The tensors hold the metric, in double precision on the CPU. With several swept names, the last changes fastest.

    A realisation that misses its constraints is NaN. Over subcarriers, a realisation's entry is their mean.

    Attributes:
        points: for each row, the values of the sweep as they were given.
        metric: the one that it shows. `transmit_power` is in dBm.
        settings: those that all the points share, in words, for a caption.

    Example:
        >>> table = tb.compare(tb.Scenario(elements=8), ["fast", "none"], realisations=5)
        >>> bool(table.difference("fast", "none").low > 0)
        True
    """

    def __repr__(self) -> str:
        return export.as_text(self)

    def rows(self) -> list[Row]:
        """Return one dictionary for each curve at each point, as `pandas.DataFrame` takes them."""
        return export.rows(self, whole=True)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a `.csv`, a `.mat` with every realisation, or a `.tex` with a LaTeX `tabular`."""
        export.save(self, path, overwrite)

    def plot(
        self,
        style: str = "default",
        *,
        bands: bool = True,
        cdf: bool | None = None,
        title: str = "",
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> "Figure":
        """Plot the means over the first swept setting, and return the Matplotlib figure. Further settings make panels.

        The style `"ieee"` is 3.5 inches wide, with embedded TrueType fonts. Its curves differ in marker and dash, so
        they survive printing in black and white. Its panels are stacked and lettered.

        Args:
            style: `"ieee"` is one column wide, with 8-point text and no title.
            bands: whether to shade the 95% confidence intervals.
            cdf: whether to draw the distribution over the realisations. That is the default without a sweep.
        """
        from torchbdris.studies.drawing import draw  # Matplotlib takes a while to load.

        return draw(self, style, bands=bands, cdf=cdf, title=title, xlabel=xlabel, ylabel=ylabel)
