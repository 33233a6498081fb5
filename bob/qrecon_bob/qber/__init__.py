"""What Bob knows of the error rate (QBER).

Before a block: memory.py from earlier keys, and intensities.py from its published bits. Within it:
forecast.py from earlier frames, and estimation.py from a frame's own syndromes.
"""
