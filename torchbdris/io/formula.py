"""A link as papers write it, such as `hd^H + hr^H Theta G`. It is parsed, and never evaluated."""

import re
from typing import NamedTuple, NoReturn

from torchbdris.io.cells import SUBSCRIPTS

_LONGEST = 500
# Letters that act as operators, and so end a name.
_WORD = r"[^\WΘΦᴴᵀ]"
_TOKENS = re.compile(
    rf"""(?P<space>[\s\ufeff\u200b]+)
      | (?P<surface>[ΘΦ]|(?:Theta|Phi)(?!\.?{_WORD}|\{{))
      | (?P<name>(?!\d){_WORD}+(?:\.{_WORD}+|{SUBSCRIPTS})*)
      | (?P<transpose>\^T(?!{_WORD})|\^\{{T\}}|\.['’]|ᵀ)
      | (?P<adjoint>\^H(?!{_WORD})|\^\{{H\}}|['’]|ᴴ)
      | (?P<conjugate>\^\*|\^\{{\*\}})
      | (?P<times>[*@])
      | (?P<plus>\+)""",
    re.VERBOSE,
)
_MARKS = ("transpose", "adjoint", "conjugate")
_ADVICE = {"^": "only ^H, ^T and ^* are known"} | dict.fromkeys("{[", "a cell's entry is written A{1} or A{1,2}")


class Factor(NamedTuple):
    """A variable, and what is done to it as it enters the link."""

    name: str
    transposed: bool = False
    conjugated: bool = False

    def __str__(self) -> str:
        return self.name + [["", "^*"], ["^T", "^H"]][self.transposed][self.conjugated]


class Formula(NamedTuple):
    """`direct + to_receiver Theta from_transmitter`."""

    to_receiver: Factor
    from_transmitter: Factor
    direct: Factor | None = None

    def __str__(self) -> str:
        return f"{self.direct} + " * (self.direct is not None) + f"{self.to_receiver} Theta {self.from_transmitter}"


class _Parser:
    def __init__(self, text: str) -> None:
        self._text, self.position = text, 0

    def fail(self, problem: str, position: int | None = None) -> NoReturn:
        at = self.position if position is None else position
        shown = "".join(letter if letter.isprintable() else " " for letter in self._text)
        raise ValueError(
            f"cannot read the link at character {at + 1}: {problem}. Write it like 'H + F Theta G^H'\n"
            f"  {shown}\n  {' ' * at}^"
        )

    def peek(self) -> str:
        """The kind of the next token."""
        while (token := _TOKENS.match(self._text, self.position)) and token.lastgroup == "space":
            self.position = token.end()
        if token is None and self.position < len(self._text):
            letter = self._text[self.position]
            self.fail(_ADVICE.get(letter, f"{letter!r} has no meaning here"))
        return str(token.lastgroup) if token else "end"

    def take(self, kind: str) -> str | None:
        if self.peek() != kind or not (token := _TOKENS.match(self._text, self.position)):
            return None
        self.position = token.end()
        return token[0]

    def factor(self) -> Factor:
        name = self.take("name") or self.fail("a variable's name is expected")
        transposed = conjugated = False
        while (mark := self.peek()) in _MARKS:
            self.take(mark)
            transposed, conjugated = transposed ^ (mark != "conjugate"), conjugated ^ (mark != "transpose")
        return Factor("".join(name.split()), transposed, conjugated)

    def term(self) -> tuple[Factor, ...]:
        """The direct link alone, or the two links around the surface."""
        first = self.factor()
        if self.peek() in ("plus", "end"):
            return (first,)
        self.take("times")
        if not self.take("surface"):
            self.fail("Theta, Phi or Θ is expected")
        if self.peek() in _MARKS:
            self.fail("the surface takes no transpose or conjugate")
        self.take("times")
        return first, self.factor()


def parse(text: str) -> Formula:
    if not isinstance(text, str):
        raise ValueError(f"link must be text, such as 'H + F Theta G^H'; got {text!r}")
    if len(text) > _LONGEST:
        raise ValueError(f"the link is too long: it has {len(text)} characters, and may have {_LONGEST}")
    parser = _Parser(text)
    terms: dict[int, tuple[Factor, ...]] = {}
    while not terms or parser.take("plus"):
        parser.peek()
        start, term = parser.position, parser.term()
        if len(term) in terms:
            parser.fail(f"this is a second {'direct term' if len(term) == 1 else 'term with Theta'}", start)
        terms[len(term)] = term
    if parser.peek() != "end":
        parser.fail("+ or the end is expected")
    if 2 not in terms:
        parser.fail("there is no term with Theta")
    return Formula(*terms[2], *terms.get(1, ()))
