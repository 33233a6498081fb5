"""A node as a process: its parts, started and stopped together."""
