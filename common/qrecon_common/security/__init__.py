"""What may be called secret.

source.py holds what a lab claims of its hardware. That picks one of the models/, which turns a block's sifted
counts into a bound on its min-entropy, with the inequalities in bounds/. amplification.py turns such a bound
into the length of the secret, and shortfall.py says why a block left none. screening/ looks for bits and
records that contradict a claim, and yields the doubts of doubts.py. reuse/ recognises bits that have leaked
before.
"""
