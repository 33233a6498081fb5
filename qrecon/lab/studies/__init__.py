"""The experiments of `qrecon study`, which rerun the paper's.

catalogue.py names them, and is the only module light enough to import at start-up. Each is a function that
runs trials on a Bench (bench.py), and returns a Result (results.py) of figures with intervals
(intervals.py), which plots.py draws.
"""
