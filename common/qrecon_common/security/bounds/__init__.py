"""The statistical inequalities from which the security models are built.

counts.py has a bound's input and output. tails.py turns an observed count into limits on its mean, and
decoy.py turns such limits, by intensity, into limits on single photons. statistics.py is for the checks of
records, and sizes no key.
"""
