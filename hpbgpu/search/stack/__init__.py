"""The stack decoder: phrase-based search over a lattice.

Start at `decoder.py`, and then at `fill.py`. `contract.py` says what its features add.
"""
