"""Alice: her side of the protocol, and her service."""
