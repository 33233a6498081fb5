"""Looking for bits or records that contradict what is claimed of them. Passing proves nothing.

randomness.py examines a sifted key, with descriptions.py and repeats.py. own_records.py examines one side's
records, with loops.py, and contradictions.py what sifting announces. sample.py holds a stated sample against
the key's errors.
"""
