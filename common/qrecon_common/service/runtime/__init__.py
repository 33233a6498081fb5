"""A node as a process.

node.py starts and stops its parts together: the store, the engine, the listeners and key_delivery.py.
supervision.py runs that until a signal comes. logs.py and process.py set up the process beforehand.
"""
