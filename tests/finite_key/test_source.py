import re

import numpy as np
import pytest

from qrecon_common.base.errors import InputError
from qrecon_common.security.source import Source, read_source
from qrecon_common.v1 import options_pb2

DECOY = {
    "protocol": "decoy-bb84",
    "detector_mismatch": 0,
    "intensities": [0.5, 0.2, 0.0002],
    "probabilities": [0.5, 0.35, 0.15],
}
SINGLE = {"protocol": "bb84", "detector_mismatch": 0, "multi_photon_probability": 0}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "settings",
    [
        DECOY
        | {"intensities": np.array([0.5, 0.2, 0]), "key_basis": np.int64(1), "inequalities": "published"},
        DECOY | {"detector_mismatch": 0.01, "dark_count_probability": 6e-7, "detectors_swapped": True},
        SINGLE,
        SINGLE | {"multi_photon_probability": 1e-5, "pulses": 1e9},
        {"protocol": "bbm92", "detector_mismatch": 0, "epsilon": 1e-6},
    ],
)
def test_a_source_survives_the_file_and_the_wire(settings, encoding, tmp_path):
    source = Source(**settings)
    (tmp_path / "source.toml").write_text(source.to_toml(), encoding)
    assert read_source(tmp_path / "source.toml") == source
    assert {Source.from_proto(source.to_proto())} == {source}


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "protocol is missing"),
        ({"protocol": "e91"}, "'e91' is unknown"),
        ({"protocol": "bbm92"}, "detector_mismatch is missing"),
        ({"protocol": "bbm92", "detector_mismatch": 0.01}, "equal detectors only"),
        (DECOY | {"detector_mismatch": 1}, "below 1"),
        (DECOY | {"detector_mismatch": "0"}, "without quotes"),
        (DECOY | {"detector_mismatch": 0.01}, "needs a dark_count_probability"),
        (DECOY | {"dark_count_probability": 100}, "hertz"),
        (DECOY | {"intensities": 0.5}, "list of numbers"),
        (DECOY | {"intensities": [0.5]}, "two or three"),
        (DECOY | {"intensities": [0.2, 0.5, 0]}, "strongest down"),
        (DECOY | {"intensities": [0.5, 0.3, 0.2]}, "exceed the sum"),
        (DECOY | {"intensities": [0.5, 0.2, -0.1]}, "mean photon numbers"),
        (DECOY | {"intensities": [0.5, 0]}, "must be above 0"),
        (DECOY | {"probabilities": [0.5, 0.5]}, "has 2 entries"),
        (DECOY | {"probabilities": [0.5, 0.3, 0.1]}, "add up to 1"),
        (DECOY | {"epsilon": float("nan")}, "finite"),
        (DECOY | {"epsilon": 0}, "between 0 and 1"),
        (DECOY | {"key_basis": 2}, "0 or 1"),
        (DECOY | {"inequalities": "loose"}, '"tight" or "published"'),
        (DECOY | {"detectors_swapped": "no"}, "true or false"),
        (DECOY | {"multi_photon_probability": 0}, 'belongs to protocol = "bb84"'),
        (DECOY | SINGLE, 'belongs to protocol = "decoy-bb84"'),
        (SINGLE | {"multi_photon_probability": None}, "needs multi_photon_probability"),
        (SINGLE | {"multi_photon_probability": 1e-4}, "needs pulses"),
        (SINGLE | {"pulses": 1.5}, "whole number"),
    ],
)
def test_a_wrong_source_is_refused(settings, words):
    with pytest.raises(InputError, match=re.escape(words)):
        Source(**settings)


def test_a_message_without_the_mismatch_is_refused():
    with pytest.raises(InputError, match="detector_mismatch is missing"):
        Source.from_proto(options_pb2.Source(protocol="bbm92"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (None, "cannot read"),
        ("protocol = bbm92", "not valid TOML"),
        ("detector_mismach = 0", "did you mean detector_mismatch?"),
        ("[source]\nprotocol = 'bbm92'", "no sections"),
    ],
)
def test_a_wrong_file_is_named(text, words, tmp_path):
    path = tmp_path / "lab.toml"
    if text:
        path.write_text(text)
    with pytest.raises(InputError, match=re.escape(words)) as refusal:
        read_source(path)
    assert "lab.toml" in str(refusal.value)
