"""A reason to think that a block's bound does not hold."""

from typing import NamedTuple

from qrecon_common.v1 import peer_pb2 as wire


class Doubt(NamedTuple):
    """It stops a secret key. For a test key it is only a warning."""

    #: What the records show, and what to do about it. With an `assumption`, it ends in the condition under
    #: which that may be made, such as "If the source is biased". It holds no key bit.
    text: str
    #: What the peer is told, so that its report can name the cause. A doubt about the key's own bits has
    #: none.
    fault: wire.Fault = wire.FAULT_UNSPECIFIED
    #: The name by which `assume` in source.toml accepts it, if its cause could be innocent.
    assumption: str = ""

    @property
    def advice(self) -> str:
        if not self.assumption:
            return self.text
        return f'{self.text}, state assume = ["{self.assumption}"] in source.toml on both sides'
