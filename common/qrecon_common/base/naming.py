"""What an error calls an option: `--min-entropy` in a command, and `min_entropy_bits` in Python.

Errors are written with flags, and the Python interface rewords them on their way out. That is done on the
text, because many reach it only as text: from a node, which may be of an earlier release, or from the
stored reason of a block that failed. Nothing else depends on the result.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from qrecon_common.base.errors import QreconError

_SPELLED_ALIKE = (
    "block-bits",
    "block-rounds",
    "block-seconds",
    "bob-columns",
    "bob-tags",
    "bob-values",
    "columns",
    "epsilon",
    "leak-budget",
    "matrices",
    "matrix-set",
    "min-entropy-per-bit",
    "model",
    "profile",
    "values",
    "qber-hint",
    "qber-threshold",
    "retry-of",
    "sample-bits",
    "sample-qber",
    "schedule",
    "scheme",
    "source",
    "tags",
)
_ARGUMENTS = {
    **{flag: flag.replace("-", "_") for flag in _SPELLED_ALIKE},
    "min-entropy": "min_entropy_bits",
    "records": "submit_records",
    "test-key": "test_key=True",
}
_MENTION = re.compile(
    r"""`[^`]*` | (?<!\w)'[^']*' | "[^"]*"  # a whole command, or the caller's own text: both stay
    | (?<![^\s(]) --(?P<flag> [a-z]+(?:-[a-z]+)* ) (?![\w/\\-]|\.\w)
      (?: [ ] (?P<value> paper\b | bb84-finite | \w+=\w*(?:,\w+=\w*)* | \S+(?=,[ ]which[ ]adds) ) )?""",
    re.VERBOSE,
)
# One setting for the process, since a command calls the client from several threads.
_in_command = False


@contextmanager
def naming_flags() -> Iterator[None]:
    """While a command runs, errors keep their flags, even those that pass through the Python interface."""
    global _in_command
    before, _in_command = _in_command, True
    try:
        yield
    finally:
        _in_command = before


@contextmanager
def naming_arguments() -> Iterator[None]:
    """Decorates a function of the Python interface, so that its errors name arguments."""
    try:
        yield
    except QreconError as error:
        if not _in_command:
            error.args = (_MENTION.sub(_as_argument, str(error)),)
        raise


def _as_argument(mention: re.Match[str]) -> str:
    if not (argument := _ARGUMENTS.get(mention["flag"])):
        return mention[0]
    return f"{argument}={mention['value']!r}" if mention["value"] else argument
