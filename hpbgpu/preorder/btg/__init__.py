"""`preorder=btg`: a bracketing transduction grammar, learnt from word links alone.

A tree cuts each span of the sentence in two, and keeps the halves in order or swaps them. Start at
`chart.py`, which says how a tree is scored, and then read `features.py` and `learning.py`.
"""
