"""The engine, which runs a node's blocks: it carries out the protocol on a store and a connection.

From the outside in:

- loop.py owns the engine's one thread and its workers. Other threads reach the engine by posting events.
- engine.py handles each event, commits the store, and only then lets messages and answers out.
- party.py holds all of the node's blocks, and takes each through the states in states.py. When one ends,
  endings.py erases what it no longer needs.
- session.py runs one block: it feeds messages to the rule tables (protocol/machine.py), and plays this
  party's moves, which reach the store through block_storage.py.

A message from the peer thus goes Loop.converse, Engine.receive, Party.receive, Session.receive. What that
sends waits in Party.outbox until Engine.flush has committed, and then goes to the Connection. Alice's and
Bob's `node` packages subclass Party and Session. Other threads read the engine's state from snapshot.py
and results.py. The clocks and the random source come from host.py, so that a simulator can replace them.
"""
