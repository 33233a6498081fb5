"""Sifting on bit planes: packed strings with one bit for each round, most significant bit first.

pages.py is the form in which records are stored, and planes.py counts and selects their rounds. rounds.py
keeps what the parties have announced, and divides the rounds into the key and the published bits. The
messages themselves are in protocol/stages/sift.py.
"""
