"""The commands that `inspect` offers, written so that they can be pasted."""

import re
import warnings
from itertools import starmap
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString

from torchbdris.io.channels import load_channel
from torchbdris.io.shell import quoted

BUDGET = "power=20dBm noise=-101dBm"
# Text that Hydra leaves as it is. A folder may be named `1e5` or `null`.
_PLAIN = re.compile(
    r"(?!(?:[-+]?(?:[\d_.]+(?:e[-+]?[\d_]+)?|inf)|nan|null|true|false)$)[\w/.-]+", re.ASCII | re.IGNORECASE
)


def try_loading(path: str, arguments: dict[str, Any]) -> None:
    with warnings.catch_warnings(action="ignore"):
        channel = load_channel(path, verbose=False, **arguments)
    if not (channel.F.any() and channel.G.any()):
        raise ValueError("a link to the surface is all zeros")


def cause(error: ValueError) -> str:
    return printable(str(error).partition("`torchbdris inspect")[0].strip(". \n"))


def command(path: str, arguments: dict[str, Any], *keys: str) -> str:
    return " ".join(["torchbdris solve", *starmap(override, ({"path": path} | arguments).items()), *keys])


def printable(name: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in name)


def override(name: str, value: Any) -> str:
    """Quoted once for Hydra, and once for the shell."""
    text = str(value).replace(" ", "") if isinstance(value, list) else str(value)
    if isinstance(value, str) and not _PLAIN.fullmatch(text):
        # OmegaConf reads `${` as the start of an interpolation, and halves the backslashes before it.
        text = QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", text), Quote.single).with_quotes()
    return quoted(f"input.{name}={text}")
