"""The rate-adaptive scheme, `--scheme nested`: each frame has its own matrix set, and gets rows as needed.

rules.py has its requests and Alice's budget, frames.py the state of a frame and of a probe, and choices.py
what Bob's choices among the requests are charged. A row is a base-graph row, which is 32 parities.
"""

from qrecon_common.protocol.schemes.rate_adaptive.rules import Scheme

__all__ = ["Scheme"]
