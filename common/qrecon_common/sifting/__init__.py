"""Sifting on bit planes: packed strings with one bit for each round, most significant bit first."""
