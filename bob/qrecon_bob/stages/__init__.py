"""Bob's moves in each stage."""
