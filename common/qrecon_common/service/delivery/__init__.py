"""Handing amplified keys to applications, over ETSI GS QKD 014 and SKIP.

depositor.py moves each released secret into key_store.py, a second SQLite file (layout.py, pieces.py,
stock.py). A key that it issues has an ID (key_id.py) by which the other node's key store finds the same
bytes. server.py listens, with tls.py and connection.py. routes.py and skip.py are the two APIs, and
exchange.py is what they share.

In these modules a block is a stretch of secret in the key store. A long secret makes several.
"""
