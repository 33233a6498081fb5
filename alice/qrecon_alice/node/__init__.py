"""Alice as a node. service.py serves the stream, party.py holds her blocks, and session.py runs one of
them."""
