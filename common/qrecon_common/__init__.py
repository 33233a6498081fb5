"""What both parties need. Each package imports only those below it; docs/architecture.md draws the layers.

To follow a block, read intake (how it arrives), protocol (what the parties say about it), engine (what runs
that, and makes it durable) and service (how its key leaves).
"""
