"""When the frames of a fixed-rate set go to the decoder, which takes several in the time of one."""

from qrecon_bob.schemes.fixed_rate.decoding import Received
from qrecon_common.protocol.stages.reconcile import Table


class Gathering:
    def __init__(self, stage: Table, size: int) -> None:
        self._stage, self.size = stage, size
        self._waiting: dict[int, Received] = {}
        #: The batches that are with the workers.
        self.running = 0

    def add(self, number: int, frame: Received) -> None:
        self._waiting[number] = frame

    @property
    def full(self) -> bool:
        return len(self._waiting) >= self.size

    @property
    def due(self) -> bool:
        """A short batch waits only for frames of its own key that are sure to come."""
        stage = self._stage
        if self.full or not self._waiting:
            return self.full
        if self.running and stage.remaining_bits:
            return False
        return not any(stage.frames[number].state == "new" for number in stage.open)

    def take(self) -> dict[int, Received]:
        return {number: self._waiting.pop(number) for number in list(self._waiting)[: self.size]}
