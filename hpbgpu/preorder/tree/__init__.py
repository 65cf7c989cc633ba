"""`preorder=tree`: rules that order a head and its dependents.

Start at `rules.py`. `learning.py` finds the rules, and `voting.py` applies them.
"""
