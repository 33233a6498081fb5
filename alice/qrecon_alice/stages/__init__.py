"""Alice's moves in each stage."""
