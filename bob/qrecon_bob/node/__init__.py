"""Bob as a node.

service.py dials Alice, party.py pairs his blocks with her offers, and session.py runs one of them. The blocks
share link.py, whose window.py limits how far he asks ahead. auto_profile.py picks a profile for each from the
backlog.
"""
