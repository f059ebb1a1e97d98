"""Words of a command that a user can paste."""

import re
import shlex
import sys

_BARE = re.compile(r"[\w./=:+-]+", re.ASCII)
# What some shell expands even between double quotes.
_EXPANDED = re.compile(r'["$`\\!%]')


def quoted(word: str) -> str:
    """Put a word in double quotes, which every shell takes, wherever they keep the word as it is.

    Otherwise the quotes are for this system. On Windows that is the Command Prompt, which has no other kind.
    """
    if _BARE.fullmatch(word):
        return word
    if not _EXPANDED.search(word):
        return f'"{word}"'
    if sys.platform != "win32":
        return shlex.quote(word)
    # A backslash is doubled only where a quote follows it.
    escaped = re.sub(r'(\\*)("|$)', lambda match: 2 * match[1] + '\\"' * len(match[2]), word)
    return f'"{escaped}"'
