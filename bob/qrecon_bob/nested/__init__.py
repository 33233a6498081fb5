"""Decoding a frame with a nested set, on 32-lane vectors."""
