"""The text of a Touchstone file, split into what the standard calls data and what it calls comments."""

import io
import re
import warnings
from typing import NamedTuple

import numpy as np

_INFORMATION = re.compile(r"^\[begin information\].*?^\[end information\]", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_END = re.compile(r"^\[end\].*", re.IGNORECASE | re.MULTILINE | re.DOTALL)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_NUMBERS = re.compile(rf"\s*{_NUMBER}(?:\s+{_NUMBER})*\s*", re.IGNORECASE | re.ASCII)
_IMPEDANCES = "port impedance"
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

    def port_impedances(self, frequencies: int, ports: int) -> tuple[np.ndarray, str] | None:
        """The references `(frequencies, ports)` and the kind of waves, where HFSS has left its data as they came.

        It then writes `! Port Impedance` and a complex number for each port, or a matrix of them, after the data of
        every frequency. Any other comment, however like that, is no data.
        """
        blocks: list[list[float]] = []
        after_data = within = False
        for data, comment in zip(self.data, self.comments, strict=True):
            if data:
                after_data, within = data[0] not in "#[", False
            elif comment.lower().startswith(_IMPEDANCES):
                within = after_data and _NUMBERS.fullmatch(numbers := comment[len(_IMPEDANCES) :]) is not None
                if within:
                    blocks.append([*map(float, numbers.split())])
                    after_data = False
            elif within := within and _NUMBERS.fullmatch(comment) is not None:
                blocks[-1] += map(float, comment.split())
        if len(blocks) == frequencies and {len(block) for block in blocks} in ({2 * ports}, {2 * ports**2}):
            values = np.array(blocks).view(complex)
            values = values if values.shape[1] == ports else values[:, :: ports + 1]
            if (np.isfinite(values) & (values.real > 0)).all():
                return values, next((match[1] for each in self.comments if (match := _WAVES.search(each))), "traveling")
        if any(len(block) >= 2 * ports for block in blocks):
            warnings.warn(
                "the `! Port Impedance` lines of a Touchstone file are ignored, since they do not give each port an "
                "impedance at every frequency. The reference is that of the option line",
                stacklevel=2,
            )
        return None
