"""Bob as a node.

service.py dials Alice, party.py pairs his blocks with her offers, and session.py runs one of them.
auto_profile.py picks a profile for each block from the backlog.
"""
