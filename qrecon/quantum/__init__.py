"""A simulated quantum link, at the level of photon numbers. docs/simulation.md states the model."""

from qrecon.quantum.block import Block, simulate_block
from qrecon.quantum.clicks import pulses_for
from qrecon.quantum.fibre import Fibre, default_source

__all__ = ["Block", "Fibre", "default_source", "pulses_for", "simulate_block"]
