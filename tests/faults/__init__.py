"""The real engines under simulated faults. docs/checking.md says what is checked, and how to run it."""
