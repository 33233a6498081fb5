"""Dealing with the other node apart from any stage: parsing its messages, versions, and stopping a block."""
