"""Bob's side of each scheme of error correction: which frames he opens, and how he decodes them.

Each is a package with the name that the scheme has in qrecon_common.protocol.schemes. The reconcile stage
drives the class `Moves` in its moves.py. The loose modules serve every scheme: base.py declares what the
stage asks of those moves, outcomes.py has the results of decoding, and lost_spans.py says when to give up on
a part of the key.
"""
