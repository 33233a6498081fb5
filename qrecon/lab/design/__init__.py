"""Derives the degree tables of the rate-adaptive sets, for `qrecon design`.

evolution.py predicts how fast a mix of column degrees decodes, and search.py looks for the best mix.
"""
