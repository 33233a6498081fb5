"""What the store needs only to take over the data of earlier releases.

migrations.py is the chain of formats, and unscreened.py deals with the blocks that format 1 left waiting.
"""
