"""Small types and helpers that every layer uses. They know nothing of the protocol."""
