"""What exists only so that a node of an earlier release can be a peer. Later versions add features
instead."""
