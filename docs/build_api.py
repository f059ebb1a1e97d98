"""Build the API reference from the docstrings, into the folder that the command line names."""

import sys
import warnings
from pathlib import Path

import pdoc

PACKAGES = ("torchbdris", "torchbdris.architectures", "torchbdris.objectives", "torchbdris.nn", "torchbdris.training")

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Error parsing type annotation")  # Those of PyTorch's own base classes.
    pdoc.render.configure(docformat="google", show_source=False)
    pdoc.pdoc(*PACKAGES, output_directory=Path(sys.argv[1]))
