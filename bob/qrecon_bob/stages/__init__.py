"""Bob's moves in each stage, one module for each.

The moves get a BobBlock (block.py). Through it they reach what all his blocks share (link.py), and the window
that limits how far he asks ahead of his decoders (window.py).
"""
