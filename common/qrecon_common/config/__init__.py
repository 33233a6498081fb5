"""A node's settings, and the file that holds them."""
