"""A node as its own lab sees it.

runtime starts and stops the parts. api serves the testbed and the metrics, delivery serves applications, and
status_page serves the operator. They reach the engine through its loop, or read its latest snapshot.
"""
