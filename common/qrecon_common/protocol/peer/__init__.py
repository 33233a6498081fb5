"""Dealing with the other node, apart from any one stage.

messages.py parses what it sends, versions.py agrees on a protocol version and features, and stops.py lists
the causes for which either node can stop a block.
"""
