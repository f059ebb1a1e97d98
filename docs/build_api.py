"""Build the API reference from the docstrings, into the folder that the command line names."""

import sys
import warnings
from pathlib import Path

import pdoc

# pdoc finds the other pages through `__all__`.
PACKAGES = ("torchbdris", "torchbdris.training")


def members(cls: pdoc.doc.Class) -> list[pdoc.doc.Doc]:
    """List the members that the toolkit defines. pdoc alone omits those of a base class that has no page."""
    return [member for member in cls.members.values() if member.taken_from[0].startswith("torchbdris")]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Error parsing type annotation")  # Those of PyTorch's own base classes.
    pdoc.doc.Class.own_members = property(members)
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc(*PACKAGES, output_directory=Path(sys.argv[1]))
