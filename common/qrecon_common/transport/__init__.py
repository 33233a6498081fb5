"""gRPC over mutual TLS, for the peer link and the local API.

identity.py loads and checks certificates, and address.py parses addresses. connections.py makes servers
and channels from them. A server's calls run on call_threads.py, and their errors cross through status.py.
"""
