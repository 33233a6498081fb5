"""Parity-check matrices and the sets that they form. Both parties must build the same set, bit for bit.

A rate-adaptive set (rate_adaptive.py) is built from the three numbers of its shape (shape.py): degrees.py
gives its column degrees and placement.py its edges. probes.py has the checks that may come before its rows.

A fixed-rate set (explicit.py) is a list of sparse matrices (sparse.py), charged by its rank (gf2.py).
catalogue.py finds the one that a key names: the paper's (paper.py, grown by peg.py) or an imported one
(library.py). frame_lanes.py computes its syndromes for eight frames at once.

Under either kind, interleave.py shuffles the key first, so that bursts of errors are spread evenly.
"""
