"""What a node offers to its own lab.

local_service.py is the gRPC API through which blocks are submitted and fetched, and watchdog.py ends its
idle calls. status.py makes the node's status, which metrics.py also serves, over http_server.py. plain.py
and ledger_csv.py turn the API's messages into dictionaries and CSV, for clients too.
"""
