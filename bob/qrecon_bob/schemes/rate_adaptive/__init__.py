"""Bob's side of the rate-adaptive scheme. moves.py joins its two halves to the reconcile stage.

Before a frame opens, planning.py forecasts its error rate and chooses its matrix set and first rows. It
measures an unknown rate with probes (probing.py), and takes its margins from the profile (profiles.py).

When rows arrive, decoding.py gives them to the frame's decoder (decoder.py). That weighs the forecast against
the syndromes (posterior.py), and then iterates or asks for more rows. It keeps the checks in graph.py and
runs.py, and iterates with kernel.py, on 32-lane vectors.
"""
