"""From two sides' time tags to numbered rounds. docs/time-tags.md gives the rules that keep the bound true.

Bob's clock is a straight line against Alice's (clocks.py), which is first found from the opening stretches:
by lock.py for entangled pairs, and by pulses.py for a pulsed transmitter, whose clock is its pulse number.
tracker.py then gives each later segment of time its own line, from earlier test-arm tags alone. beacon.py
finds a beacon, so that it can be skipped. All of them fit their lines with peaks.py. windows.py lays the
rounds over the tags, and following.py does all of Bob's work on one segment. pages.py is the tags' stored
form.
"""
