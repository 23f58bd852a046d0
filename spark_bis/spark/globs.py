"""Hadoop's glob patterns, which are not Python's: [^a], {a,b} and backslashes."""

import re

from spark_bis.errors import BisError

_TOKEN = re.compile(r"\\.|\[[!^]?(?:\\.|[^\]\\])+\]|.", re.DOTALL)
_MAX_PATTERNS = 10_000


def expanded(pattern: str) -> list[str]:
    """Return a pattern for each choice in braces.

    >>> expanded("a{b,c{d,e}}")
    ['ab', 'acd', 'ace']
    """
    done, choices = [[""]], [list[str]()]
    for token in _TOKEN.findall(pattern):
        if token == "{":
            done.append([""])
            choices.append([])
        elif token == "," and len(done) > 1:
            choices[-1] += done[-1]
            done[-1] = [""]
        else:
            ends = choices.pop() + done.pop() if token == "}" and len(done) > 1 else [token]
            if len(ends) * len(done[-1]) > _MAX_PATTERNS:
                raise BisError(f"{pattern} has more than {_MAX_PATTERNS:,} choices; use *")
            done[-1] = [start + end for start in done[-1] for end in ends]
    if len(done) > 1:
        raise BisError(f"a brace in {pattern} is never closed; close it, or write \\{{")
    return done[0]


def glob_steps(pattern: str) -> tuple[str, list[re.Pattern[str]]]:
    """Split a pattern without braces into a plain path, and an expression for each step below."""
    steps = [_TOKEN.findall(step) for step in pattern.rstrip("/").split("/")]
    plain = next(
        (i for i, step in enumerate(steps) if any(x[0] in "*?[" for x in step)), len(steps)
    )
    start = "/".join("".join(token[-1] for token in step) for step in steps[:plain])
    try:
        rest = [
            re.compile("".join(map(_translated, step)), re.DOTALL) for step in steps[plain:] if step
        ]
    except re.error:
        raise BisError(f"{pattern} does not exist, and is not a valid pattern; check it") from None
    return start + "/" * start.endswith(":"), rest


def _translated(token: str) -> str:
    if token[0] == "[":
        return re.sub(r"^\[!", "[^", token)
    return {"*": ".*", "?": "."}.get(token) or re.escape(token[-1])
