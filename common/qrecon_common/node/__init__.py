"""What a running node is made of, whichever party it serves."""
