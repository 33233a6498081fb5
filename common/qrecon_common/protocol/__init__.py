"""The rules that Alice and Bob share. Nothing here does I/O."""
