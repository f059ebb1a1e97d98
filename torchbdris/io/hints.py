"""What the name of a variable suggests. `evidence.py` says what the points mean."""

import re
from functools import cache
from itertools import product

from torchbdris.io.names import ROLES

_ENDS = {
    "transmitter": "bs|tx|ap|gnb|enb|transmitter|source|alice",
    "receiver": "ues?|rx|users?|receiver|destination|bob",
    "surface": "bdris|ris|irs|lis|surface",
}
_END = "|".join(f"(?P<{name}>{words})" for name, words in _ENDS.items())
# A word that is made of ends alone, so that `first` holds no IRS and `value` no UE.
_OF_ENDS = re.compile(rf"[hgf]??((?:(?:{'|'.join(_ENDS.values())})(?:to)?)+)")
_LINKS = {
    "direct": {"transmitter", "receiver"},
    "to_receiver": {"surface", "receiver"},
    "from_transmitter": {"transmitter", "surface"},
}
_WORDS = {
    "direct": "direct|dir.?|static",
    "to_receiver": "refl?|reflect|reflected|reflective|backward|outgoing",
    "from_transmitter": "inc|incident|forward|incoming",
}
# The letters by which papers write an end in a subscript, as in `H_BU`, `h_RI` or `g_sr`.
_INITIALS = {"transmitter": "abst", "surface": "irs", "receiver": "dkmru"}
_SUBSCRIPTS = {"direct": "d0u", "to_receiver": "r2u", "from_transmitter": "t1f"}
_LETTERS = {"direct": "dh", "to_receiver": "fr", "from_transmitter": "gt"}
_CHANNEL = "channels?|chan|ch|links?|csi"
_LETTER = re.compile("[hg][a-z]{0,3}|f[a-z]?|z")
# What else a workspace holds, and the points that such a name costs.
_OTHERS = [
    ("a surface", 6, "theta|phi|psi|phases?|codebook|patterns?"),
    ("a precoder", 6, "precod.*|beam.*|bf|combin(?:er|ing)s?|zf|mrt|w?mmse|cov|covariance"),
    ("an equivalent channel", 6, "eff|effective|eq|equ|equiv|equivalent|aggregate|composite|e2e"),
    ("scratch", 4, "te?mp|work|aux|scratch|grad|gradient|old|prev|init|noise|pilots?|symbols?|steering|err|error"),
    ("a part or an estimate", 2, "n?los|norm|normali[sz]ed|est|estimated?|hat|bar|tilde|small|fading|rayleigh"),
    ("", 1, "total|tot|overall|combined|sum"),
]
_OF_ROLES = "|".join([*_ENDS.values(), *_WORDS.values()])
_KNOWN = re.compile("|".join([_OF_ROLES, *(pattern for *_, pattern in _OTHERS)]))
# The names of numbers that count something.
COUNTS = {
    "elements": re.compile(r"(?:ris|irs|reflect|surface)|element|^n_?[is]$"),
    "transmit": re.compile(r"^(?:n|m|num)_?(?:t|tx|b|bs|ap)(?:_?ant.*)?$|^(?:transmit|tx|bs).?ant"),
    "receive": re.compile(r"^(?:n|m|num)_?(?:r|rx)(?:_?ant.*)?$|^(?:receive|rx|ue).?ant"),
    "users": re.compile(r"^k$|^(?:n|num)_?(?:u|ues?)$|user|pair"),
    "realisations": re.compile(r"reali[sz]|trial|sample|monte|^(?:n|num)?_?(?:mc|ite|iters?|runs?|sims?|loops?)$"),
    "subcarriers": re.compile(r"freq|sub_?carrier|\b(?:n|num)_?(?:sc|sub|fft)\b"),
}


def _split(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", name)]


def _words(name: str) -> set[str]:
    """Letter case need not mark a word, as in `HRISue`, and a word may follow the channel's letter, as in `Heff`."""
    words = {*_split(name), *re.findall("[a-z]+", name.lower())}
    return words | {word[1:] for word in words if word[0] in "hg"}


def _mentions(name: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _words(name))


def roles_by_name(name: str) -> set[str]:
    """The links that a variable such as `H_bs_ris` can be. A name whose words say nothing allows all three."""
    runs = [match[1] for word in _words(name) if (match := _OF_ENDS.fullmatch(word))]
    ends = {match.lastgroup for run in runs for match in re.finditer(_END, run)}
    roles = {role for role, own in _LINKS.items() if ends <= own} or set(ROLES)
    return {role for role in roles if _mentions(name, _WORDS[role])} or roles


@cache
def _parts(name: str) -> tuple[str, str, tuple[str, ...]]:
    """The letter, the subscript, and the struct with the other words: `h`, `r` and `all` for `h_r_k_all`."""
    parent, _, leaf = re.sub(r"\{.*?\}", "", name).rpartition(".")
    words, subscript = _split(leaf), ""
    place = next((n for n, word in enumerate(words) if _LETTER.fullmatch(word) and not _KNOWN.fullmatch(word)), None)
    if place is not None:
        letter, subscript = words[place][0], words.pop(place)[1:]
    elif _mentions(name, _CHANNEL):
        letter, words = "h", [word for word in words if not re.fullmatch(_CHANNEL, word)]
    else:
        letter = words.pop(0) if words and len(words[0]) == 1 else ""
    place = place or 0
    while letter in (*"hgfz",) and place < len(words) and len(words[place]) <= 2 and not _KNOWN.fullmatch(words[place]):
        subscript += words.pop(place)
    # Without the `2` of `B2R`, and without a user's index.
    subscript = re.sub(r"(?<=[a-z])(?:2|to)(?=[a-z])|(?<=[a-z])[0-9]+$|(?<=[dr12])k$", "", subscript)
    return letter, subscript, (parent, *(word for word in words if not _mentions(word, _OF_ROLES)))


def _roles_by_subscript(subscript: str) -> set[str]:
    ends = [[end for end, letters in _INITIALS.items() if letter in letters] for letter in subscript]
    joined = {role for role, own in _LINKS.items() if len(ends) == 2 and own in map(set, product(*ends))}
    last = subscript[-1:] if len(subscript) == 1 or subscript[:-1] == "u" else ""
    return joined or {role for role, letters in _SUBSCRIPTS.items() if last and last in letters}


@cache
def other_by_name(name: str) -> tuple[str, float]:
    """What a variable is, if its name says that it is no link, and the points that this costs."""
    return next(((what, cost) for what, cost, pattern in _OTHERS if _mentions(name, pattern)), ("", 0))


@cache
def name_points(name: str, role: str) -> float:
    """Return the points for a variable's name as that link.

    The role `cascade` is the one variable of a cascaded channel.
    """
    (letter, subscript, _), cost = _parts(name), other_by_name(name)[1]
    points = 1.5 * is_channel(name) - 1.0 * (letter in ("w", "p", "q", "x", "y")) - cost
    if cost > 2:
        return -cost
    if _mentions(name, "casc.*"):
        return points + (5 if role == "cascade" else -4)
    if role == "cascade":
        return points + 2 * (letter == "v") - 3 * (name_points(name, "direct") > points + 2)
    # Papers agree on words, mostly on subscripts, and hardly on digits or letters.
    signs = [(roles_by_name(name), 4), (_roles_by_subscript(subscript), 1 if subscript.isdigit() else 2.5)]
    for roles, weight in signs:
        if 0 < len(roles) < len(ROLES):
            return points + (weight / len(roles) if role in roles else -weight)
    usual = bool(letter) and letter in _LETTERS[role]
    return points + usual * (2.0 if not is_channel(name) else 1.0 if letter == "g" else 0.5)


def family(name: str) -> tuple[str, ...]:
    """What the links of one model tend to share, such as their struct, or the `all` of `H_all` and `G_all`."""
    return _parts(name)[2]


def is_channel(name: str) -> bool:
    return _parts(name)[0] in ("h", "g") or _mentions(name, _CHANNEL)


def is_impedance(name: str) -> bool:
    return _parts(name)[0] == "z"
