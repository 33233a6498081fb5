"""The real engines under simulated faults. docs/checking.md says what is checked, and how to run it.

A random schedule (schedules.py) has one to three blocks from workload.py, and up to about eight faults:

- A crash between any two events, just before a commit, or between a commit and its messages.
- A write that fails, a commit that fails, or a commit that stands but is reported as failed.
- A broken stream, which loses what is in transit. Both nodes, one or neither is told.
- A node that is held up for a second, or past `idle_seconds`.
- A cancel or an expiry on either node.
- A flipped bit of the amplification seed, which only the MACs can reveal.

delivery.py adds key stores whose writes fail, jumps of the date, and a secret that a node can never read.
streams.py has schedules of one stream of sifted bits, with gaps, slips and repeated pieces.

The exhaustive search (exhaustive.py) tries every order of submissions, dials, deliveries, worker results and
commits, and every fault but a failed single write or an altered message. To keep the states few:

- A node does its due work after each event, where the real loop may first take several.
- A node's random source repeats itself. Time passes only for an expiry, for the pause after a disk fault, or
  when nothing else can happen, and Bob does not dial while Alice pauses.
- States that differ only in caches, status, timers not yet due or ended blocks' tasks count as one.

Decoding, amplification and screening run once for each distinct input (shortcuts.py).

To cover a new stage, add a kind of submission to `KINDS` in workload.py, and what each new request discloses
to `DISCLOSES` in wire.py. A test fails while a request has no entry there.
"""
