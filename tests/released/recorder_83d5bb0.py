"""What record.py runs under 83d5bb0. Its imports are that release's."""

import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import qrecon_bob.frames
from qrecon.simulation import simulate_keys
from qrecon_common.protocol.authentication import new_batch
from recorder import record_folders, save, transcript

from qrecon_common.codes.interleave import span_order


def troubled_transcript():
    """Four short frames: one sound, one repaired, one of noise, and one that no repair saves."""
    alice, bob = simulate_keys(4 * 4096, 0.03, seed=3)
    bob.packed[span_order(bob.length)[1024:1536]] = np.random.default_rng(3).integers(0, 256, 512)
    decoded = qrecon_bob.frames.Frames._decoded

    def spoil_tags(frames, number, result):
        decoder, found = result
        if found.verify and (number == 4 or (number == 2 and not frames._talk.frames[1].repairs)):
            found = replace(found, verify=type(found.verify)(seed=found.verify.seed, tag=1))
        decoded(frames, number, (decoder, found))

    with (
        patch.object(qrecon_bob.frames, "next_frame_bits", lambda *_, **__: 4096),
        patch.object(qrecon_bob.frames.Frames, "_decoded", spoil_tags),
    ):
        return transcript(
            (alice, bob), {"qber_hint": 0.01}, new_batch(1), steps=["more", "repair", "abandon"]
        )


def record_transcripts():
    model = {"amplification": {"model": "bb84-finite", "sample_bits": 20_000, "sample_qber": 0.01}}
    transcripts = {
        "plain": transcript(simulate_keys(4003, 0.02, seed=1), {}, new_batch(1)),
        "refill": transcript(
            simulate_keys(12_001, 0.01, seed=2), model, new_batch(1), steps=["seed"], refill_keys=2
        ),
        "troubled": troubled_transcript(),
        "paper": transcript(
            simulate_keys(10_700, 0.015, seed=4), {"scheme": "paper", "matrices": 2}, new_batch(1)
        ),
    }
    save("transcripts", transcripts)


record_transcripts()
with tempfile.TemporaryDirectory() as scratch:
    record_folders(Path(scratch))
