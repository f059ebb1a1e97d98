"""The text of a Touchstone file, split into what the standard calls data and what it calls comments."""

import io
import re
from typing import NamedTuple

import numpy as np

from torchbdris.io.safety import UnreadableFile

_INFORMATION = re.compile(r"^\[begin information\].*?^\[end information\]", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_END = re.compile(r"^\[end\].*", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_NUMBER = r"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf)"
_NUMBERS = re.compile(rf"\s*{_NUMBER}(?:\s+{_NUMBER})*\s*", re.IGNORECASE | re.ASCII)
_IMPEDANCES = "port impedance"
_NOT_RENORMALISED = "data is not renormalized"
_PORT_NAME = re.compile(r"^\s*Port\s*\[?(\d{1,6})\]?\s*[=:]\s*(.*\S)")
_WAVES = re.compile(r"S-parameter uses the (power|pseudo|traveling) definition")


class Text(NamedTuple):
    """A file's lines, each cut at its first `!`."""

    data: list[str]
    comments: list[str]

    @classmethod
    def of(cls, text: str) -> "Text":
        lines = [line.partition("!") for line in io.StringIO(text, newline=None)]
        return cls([data.strip() for data, _, _ in lines], [comment.strip() for _, _, comment in lines])

    def without_comments(self) -> str:
        """Return the text without comments, blank lines, the information block, and whatever follows `[End]`."""
        text = _END.sub("", _INFORMATION.sub("", "\n".join(self.data)))
        return "".join(" ".join(line.replace("]", "] ").split()) + "\n" for line in text.split("\n") if line.strip())

    def port_names(self, ports: int) -> list[str]:
        """Return the names from comments such as `! Port[1] = feed`. They are only shown."""
        names = {int(match[1]): match[2] for comment in self.comments if (match := _PORT_NAME.match(comment))}
        found = [names.get(port + 1, "") for port in range(ports)]
        return found if any(found) else []

    def port_impedances(self, stated: np.ndarray, path: object) -> tuple[np.ndarray, str] | None:
        """The references `(frequencies, ports)` and the kind of waves, where HFSS has left its data as they came.

        It then writes `! Port Impedance` and a complex number for each port, or a matrix of them, after the data of
        every frequency. A comment with fewer numbers, or in another place, is no data. Blocks at only some frequencies
        are refused, unless they repeat the references that the file has `stated` anyway.
        """
        frequencies, ports = stated.shape
        comments = self._impedance_comments()
        blocks = [block for block in comments if len(block) >= 2 * ports]
        whole = [np.array(block).view(complex) for block in blocks if len(block) in (2 * ports, 2 * ports**2)]
        values = np.array([row if len(row) == ports else row[:: ports + 1] for row in whole])
        if len(whole) == len(blocks) == frequencies:
            return values, next((match[1] for each in self.comments if (match := _WAVES.search(each))), "traveling")
        contradicted = len(whole) < len(blocks) or any((row != stated[0]).any() for row in values)
        if contradicted or (comments and _NOT_RENORMALISED in map(str.lower, self.comments)):
            raise UnreadableFile(
                f"{path} has {len(whole)} whole `! Port Impedance` blocks for {frequencies} frequencies and {ports} "
                "ports, so its references are not known. Export it again, or delete those lines if the option line "
                "gives the reference"
            )
        return None

    def _impedance_comments(self) -> list[list[float]]:
        """The numbers of each `! Port Impedance` comment that follows data, with those on the lines below it."""
        blocks: list[list[float]] = []
        after_data = within = False
        for data, comment in zip(self.data, self.comments, strict=True):
            if data:
                after_data, within = data[0] not in "#[", False
            elif comment.lower().startswith(_IMPEDANCES):
                within = after_data and _NUMBERS.fullmatch(numbers := comment[len(_IMPEDANCES) :]) is not None
                if within:
                    blocks.append([*map(float, numbers.split())])
            elif within := within and _NUMBERS.fullmatch(comment) is not None:
                blocks[-1] += map(float, comment.split())
        return blocks
