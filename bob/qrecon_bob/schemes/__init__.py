"""Bob's side of each scheme of error correction: which frames he opens, and how he decodes them."""
