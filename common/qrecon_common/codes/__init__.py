"""Parity-check matrices and the sets that they form."""
