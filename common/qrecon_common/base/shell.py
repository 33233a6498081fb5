"""Commands that are printed for a person to paste."""

import re
import shlex

from qrecon_common.base import files


def command_line(*words: object) -> str:
    """Quoted for a POSIX shell, or on Windows for cmd.exe and PowerShell, which share only double quotes."""
    quote = _quote_for_windows if files.WINDOWS else shlex.quote
    return " ".join(quote(str(word)) for word in words)


def _quote_for_windows(word: str) -> str:
    if re.fullmatch(r"[\w.:/\\-]+", word):
        return word
    # Backslashes are literal except before a quote, as the closing one.
    return '"' + re.sub(r'(\\*)("|\Z)', lambda found: 2 * found[0], word) + '"'
