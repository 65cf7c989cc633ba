"""`preorder=chunk`: rules that permute chunks, and the lattice of their applications.

Start at `rules.py`. `learning.py` finds the rules, and `lattices.py` applies them.
"""
