"""The examples of docs/receivers.md."""

import re
import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from harness.passive_links import passive_link
from harness.records import distilled
from qrecon_common.security.source import parse_source

PAGE = (Path(__file__).parents[2] / "docs" / "receivers.md").read_text(encoding="utf-8")
DECOYS, PAIRS = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize("text", [DECOYS, PAIRS], ids=["decoys", "pairs"])
def test_each_source_is_valid(text):
    model = parse_source(tomllib.loads(text)).model
    assert model.passive and model.own_proof and model.splitter_of("bob") == 0.5


def test_the_worked_mismatch():
    rows = re.findall(r"\| ([\d.]+)(?: . ([\d.]+))? \| ([\d.]+)(?: . ([\d.]+))? \| (0\.\d+) \|", PAGE)
    assert len(rows) == 3
    for *factors, stated in rows:
        best, more, worst, less = (float(each or 1) for each in factors)
        assert f"{(best * more - worst * less) / (best * more + worst * less):.3f}" == stated
    assert float(stated) <= tomllib.loads(DECOYS)["detector_mismatch"]


def test_the_worked_detectors_pass_under_that_mismatch():
    sides, source = passive_link("bb84", efficiencies=(0.58, 0.61, 0.55, 0.63))
    source = replace(source, detector_mismatch=tomllib.loads(DECOYS)["detector_mismatch"])
    report = distilled(sides, source, profile="fast")[1]
    assert report["amplification"]["secret_bits"] > 0 and not report["warnings"]
