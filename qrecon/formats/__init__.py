"""The files that qrecon reads and writes: keys, detector records, matrices and ledgers.

For a stream, arriving.py reads a file or a pipe as it grows, and pieces.py turns that into bits or records.
"""
