"""Alice as a node. service.py serves the connection, party.py holds her blocks, and session.py runs one of
them."""
