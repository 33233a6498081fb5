"""Derives the degree tables of the rate-adaptive sets by density evolution."""
