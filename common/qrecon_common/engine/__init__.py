"""The engine, which carries out the protocol's effects on a store and a stream."""
