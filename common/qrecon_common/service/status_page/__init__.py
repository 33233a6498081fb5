"""The status page: a read-only view of one node, for a browser on its machine.

server.py serves the files in static/, and the JSON that views.py makes for them: the headline from
verdict.py, the plots from timeline.py and curves.py, and one block's losses from account.py.
"""
