"""A simulated quantum link, at the level of photon numbers. docs/simulation.md states the model.

fibre.py describes the link, and clicks.py gives the chance of each detection on it. From those chances,
block.py draws records, and expected.py forecasts a block's secret. planning.py searches for the settings
with the best forecast, and observed.py forecasts from a real block's counts instead.

tags.py is a second simulator, which gives each click a time, and tag_files.py writes its tags.
"""

from qrecon.quantum.block import Block, record_files, simulate_block
from qrecon.quantum.clicks import pulses_for
from qrecon.quantum.fibre import Fibre, default_source

__all__ = ["Block", "Fibre", "default_source", "pulses_for", "record_files", "simulate_block"]
