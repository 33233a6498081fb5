"""Derives the degree tables of the nested sets by density evolution."""
