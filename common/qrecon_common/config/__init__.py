"""A node's settings, and a block's options.

settings.py declares each setting of config.toml, with its default, its range and its comment. loading.py
checks a file against those declarations, and qrecon/provision writes one from them. options.py has what
may be chosen for each block as it is submitted.
"""
