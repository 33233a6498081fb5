"""The errors that qrecon raises on purpose.

Their text is advice for a person, and never holds key bits. Code tells them apart by their class, which
transport/status.py carries from a node to its client.
"""


class QreconError(Exception):
    """The base of every expected failure."""


class InputError(QreconError, ValueError):
    """The caller's argument, file or configuration is wrong."""


class NotFoundError(QreconError):
    """The node has no key or matrix set of that name."""


class ConflictError(QreconError):
    """The key ID, or the key itself, is already in use."""


class OtherOptionsError(ConflictError):
    """The node already has these very bits under this ID, but with other options."""


class StateError(QreconError):
    """The request is sound, but the key is not in a state that allows it."""


class LimitError(QreconError):
    """A limit, the disk or the authentication pool is exhausted."""


class DiskFullError(LimitError):
    """A write failed for want of space. The node may try it again with its reserve."""


class UnavailableError(QreconError):
    """A node cannot be reached."""


class AccessError(QreconError):
    """The certificate does not open this API."""


class PeerError(QreconError):
    """The other party sent something that the protocol does not allow."""


class InternalError(Exception):
    """A bug: this node was about to break the protocol's rules, or its own."""
