"""Taking in a block from the local API, on the caller's thread.

keys.py and records.py check and store the two kinds of submission, a part at a time. admission.py holds what
they share: the limits, and the refusal of an ID or of bits that are in use. The engine sees a block only once
it is whole.
"""
