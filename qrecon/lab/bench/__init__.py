"""The measurements behind `qrecon bench`.

decoder.py times the bare decoder, path.py a sifted key through two nodes, and chain.py records to a
secret.
"""
