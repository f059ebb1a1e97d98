"""Which of a file's variables is which link."""

import math
import re

from torchbdris.data.memory import COMPLEX_BYTES, fits_memory
from torchbdris.io.arrays import Variables

# With the names that are looked for by default.
ROLES = {"to_receiver": ("F",), "from_transmitter": ("G",), "direct": ("H", "Hd")}
_MOST_LISTED = 60


def spelled(name: str) -> str:
    """Spell a name as a link can write it. So a file `bs-ris.csv` holds `bs_ris`."""
    return re.sub(r"[- ]", "_", name)


def find_variable(variables: Variables, role: str, name: str | None, path: object, in_formula: bool) -> str:
    if name is not None:
        dotted = str(name).strip("/").replace("/", ".")
        matches = [each for each in variables if each in (name, dotted)][:1]
        matches = matches or [each for each in variables if spelled(each) == name]
        # A container that could not be listed says why when it is read.
        above = [each for each in variables if dotted.startswith(f"{each}.")]
        matches = matches or [each for each in above if variables[each].kind in ("too large", "damaged", "unreadable")]
    else:
        matches = _by_default(variables, ROLES[role])
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"{path} has several candidates for the {role} link: {', '.join(matches)}. Set input.{role}=<name>"
        )
    listing = [_line(each, variable.shape) for each, variable in variables.items()] or ["  (none)"]
    if len(listing) > _MOST_LISTED:
        listing[_MOST_LISTED:] = [f"  and {len(listing) - _MOST_LISTED} more"]
    advice = f" Name the links with input.link, or this one with input.{role}=<name>"
    advice = "" if in_formula else advice + (", or set input.blocked=true." if role == "direct" else ".")
    raise ValueError(
        f"{path} has no variable {name or ' or '.join(ROLES[role])}.{advice} Its variables are:\n" + "\n".join(listing)
    )


def _line(name: str, shape: tuple[int, ...]) -> str:
    large = not fits_memory(math.prod(shape) * COMPLEX_BYTES)
    return f"  {name or '(unnamed)'} {shape}" + ", above the memory limit" * large


def _by_default(variables: Variables, defaults: tuple[str, ...]) -> list[str]:
    """An exact name beats one in another letter case, and then the top level beats the fields of structs."""
    leaves = {name: name.rpartition(".")[2] for name in variables}
    found = [name for name, leaf in leaves.items() if leaf.lower() in [default.lower() for default in defaults]]
    if exact := [name for name in found if leaves[name] in defaults]:
        twins = [name.lower() for name in exact]
        extra_starts = [name for name in found if name.lower() not in twins and math.prod(variables[name].shape) > 1]
        found = [name for name in found if name in exact or name in extra_starts and variables[name].is_numeric]
    return [name for name in found if "." not in name] or found
