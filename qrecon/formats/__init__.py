"""The files that qrecon reads and writes: keys, detector records, matrices and ledgers."""
