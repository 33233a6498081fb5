"""What a node offers to its own lab: the local API, its status and its metrics."""
