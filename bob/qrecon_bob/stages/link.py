"""What Bob's blocks share: the link's past, and its room for open frames."""

from qrecon_bob.qber.memory import Guess, guess_from
from qrecon_bob.schemes.rate_adaptive.planning import Planner
from qrecon_bob.stages.window import Window
from qrecon_common.config.settings import Config


class Link:
    def __init__(self, config: Config, history: list[list[int]]) -> None:
        self.window, self.history = Window(config.reconcile.workers), history
        self._most_frames = config.limits.frames_in_flight
        #: Over all blocks. The party counts these afresh before it gives them their turns.
        self.bits_ahead = self.open_frames = 0
        self.batch_seconds = 0.0

    def guess(self) -> Guess:
        return guess_from(self.history)

    def has_room(self, planner: Planner, batch: int) -> bool:
        """A worker decodes `batch` frames at once. It waits for whole batches, so a spare one is open."""
        allowed = self.window.bits_ahead((2 * batch - 1) * planner.frame_bits, self._batch_seconds(planner))
        return self.open_frames < self._most_frames and self.bits_ahead < allowed

    def opened(self, planner: Planner, bits: int) -> None:
        self.bits_ahead, self.open_frames = self.bits_ahead + bits, self.open_frames + 1
        self.batch_seconds = self._batch_seconds(planner)

    def _batch_seconds(self, planner: Planner) -> float:
        bits = planner.profile.batch_frames * planner.frame_bits * planner.calm
        return max(planner.profile.batch_seconds, self.window.seconds_for(bits))
