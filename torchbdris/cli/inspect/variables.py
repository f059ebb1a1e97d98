"""What a file of arrays holds, and the likeliest ways to read it."""

import contextlib
import math
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from torchbdris.cli.display import print_table
from torchbdris.cli.inspect.commands import cause, override, printable, try_loading
from torchbdris.cli.inspect.offers import Offer, offer
from torchbdris.data.memory import MemoryLimitError
from torchbdris.io.contents import Contents, is_small
from torchbdris.io.evidence import Evidence, Reading
from torchbdris.io.hints import is_channel, is_impedance
from torchbdris.io.readings import readings
from torchbdris.io.variables import open_variables

# Up to this many readings are shown, if they are within that many points of the best.
_SHOWN = ((3, 9), (5, 4))
_MOST_FAILURES, _MOST_FURTHER_ADVICE, _MOST_LISTED = 24, 5, 6
# A reading that is no more points behind than this could as well be the right one.
_CLOSE = 3


def show_variables(path: str) -> None:
    with open_variables(path) as variables:
        if not variables:
            raise ValueError(f"{path} holds no arrays")
        contents = Contents(variables)
    evidence = Evidence(contents, Path(path).suffix.lower() == ".mat")
    found = readings(evidence)
    rows = [_row(name, contents) for name in variables]
    print_table([{column: text for column, text in row.items() if text or column == "mean power"} for row in rows])
    offers = _likeliest(path, found, evidence)
    if [*variables] == [""]:
        print("This file holds one array, without a name. Give its folder, where the file's name names the array.")
        return
    if not offers:
        print(
            "No reading fits the file as it stands. Try input.link, in which A{1} is a cell's entry, with "
            "input.matrix_axes, input.user_axis or input.subcarrier_axis."
        )
        return
    best = offers[0].reading
    print("These readings fit, the likeliest first. Check the link against your model, and set the powers.")
    for question, other in _open_questions(best, found).items():
        with contextlib.suppress(ValueError):
            if not any(each.reading is other for each in offers):
                offers.append(offer(path, other, evidence))
            place = [each.reading is other for each in offers].index(True) + 1
            print(f"The file cannot decide {printable(question)}. Readings 1 and {place} show both.")
    for each in offers:
        refuted = ["# Take care: it does not give the result that confirms the first."]
        print("", *each.lines, *refuted * bool(best.proof and not each.reading.proof), sep="\n  ")
    for line in islice(_further_advice(path, best, contents), _MOST_FURTHER_ADVICE):
        print(f"\n{line}")


def _likeliest(path: str, found: list[Reading], evidence: Evidence) -> list[Offer]:
    offers: list[Offer] = []
    failures = 0
    for reading in found:
        behind = offers[0].reading.points - reading.points if offers else 0
        if failures > _MOST_FAILURES or not any(len(offers) < most and behind <= points for most, points in _SHOWN):
            break
        # Any one array passes for a cascaded channel, which would hide why the likelier link failed.
        if failures and not offers and reading.formula.is_cascaded and not found[0].formula.is_cascaded:
            continue
        try:
            offers.append(offer(path, reading, evidence))
        except ValueError as error:
            failures += 1
            if failures == 1 and behind <= _CLOSE:
                print(f"The shapes fit {printable(reading.arguments['link'])!r}, but {cause(error)}.")
    return offers


def _open_questions(best: Reading, found: list[Reading]) -> dict[str, Reading]:
    """Return each choice in the best reading that is a guess, with the likeliest reading that takes the other side."""
    questions: dict[str, Reading] = {}
    for other in found:
        if question := _question(best, other):
            questions.setdefault(question, other)
    return questions


def _question(best: Reading, other: Reading) -> str:
    """What the two differ in, if the file leaves that open."""
    ours, theirs, (nr, nt) = best.formula, other.formula, best.arrangement.antennas
    if other.names == best.names and other.arrangement.sizes == best.arrangement.sizes:
        # Points say little about these two. Only numbers that were computed from the link can settle them.
        if ours == theirs or (best.proof and not other.proof):
            return ""
        if other.arrangement is best.arrangement:
            return "whether a link enters with its conjugate"
        turned = ours.direct and theirs.direct and ours.direct.transposed != theirs.direct.transposed
        square = turned and nr == nt > 1 and ours[:2] == theirs[:2]
        return f"whether the square direct link {best.names[-1]} is transposed" if square else ""
    if other.points < best.points - _CLOSE:
        return ""
    if other.names == best.names:
        return "what each axis counts, so the order is a guess"
    if other.names[:2] == best.names[1::-1]:
        return "which end transmits, so the first guess may be backwards"
    return "which variables form the link"


def _further_advice(path: str, best: Reading, contents: Contents) -> Iterator[str]:
    variables, (_, rows, _, elements) = contents.variables, best.arrangement.sizes
    unused = [name for name, each in variables.items() if each.kind.startswith("complex") and name not in best.names]
    if unused := [name for name in unused if is_channel(name) and not contents.other(name)]:
        listed = ", ".join(map(printable, unused[:_MOST_LISTED])) + ", and more" * (len(unused) > _MOST_LISTED)
        yield f"The first reading leaves out other arrays with a channel's name: {listed}."
    if rows > 1 and not best.arrangement.plan.users:
        yield f"The first reading takes {rows} rows for one receiver. If they are users, add objective=downlink."
    if all(map(is_impedance, best.names)):
        yield "If these are impedances, no reading is right. Give them to tb.Channel.from_impedances instead."
    for name, each in variables.items():
        fits = elements > 1 and (elements,) * 2 in (each.shape[:2], each.shape[-2:]) and name not in best.names
        plain = contents.other(name) in ("", "a symmetric matrix") and (not each.is_real or name.startswith("S"))
        if fits and plain and is_small([each, *map(variables.__getitem__, best.names)]):
            with contextlib.suppress(ValueError):
                try_loading(path, best.arguments | {"coupling": name})
                yield f"If {name!r} holds the S-parameters of the unloaded elements, add {override('coupling', name)}"


def _row(name: str, contents: Contents) -> dict[str, str]:
    variable = contents.variables[name]
    row = {"variable": printable(name) or "(unnamed)", "shape": str(variable.shape)}
    row["type"] = f"cells of {variable.kind}" if variable.cells else variable.kind
    other = contents.other(name) if variable.is_numeric and not variable.is_real else ""
    return row | {"mean power": _power(name, contents), "looks like": printable(other)}


def _power(name: str, contents: Contents) -> str:
    variable, problem = contents.variables[name], contents.problems.get(name)
    if not variable.is_numeric or 0 in variable.shape:
        return ""
    if len(contents.lists.get(name, ())) == 1:
        return f"(the number {contents.lists[name][0]:.6g})"
    if name in contents.powers:
        return f"{10 * math.log10(contents.powers[name]) if contents.powers[name] else -math.inf:.1f} dB"
    if problem is None or isinstance(problem, MemoryLimitError):
        return "(large, not loaded)"
    return f"({str(problem).partition(': ')[2] or problem})"
