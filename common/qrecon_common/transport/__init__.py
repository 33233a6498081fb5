"""Mutually authenticated connections: identities, addresses and gRPC plumbing."""
