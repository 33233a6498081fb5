"""The status page: a read-only view of one node, for a browser on its machine."""
