"""What may be called secret.

source.py holds what a lab claims of its hardware, and picks the one of models that fits. A model turns sifted
counts into a bound on the min-entropy, with the inequalities in bounds, and amplification.py turns a bound
into a length. screening looks for bits and records that contradict a claim, and reuse recognises bits that
have leaked before.
"""
