"""A Hiero grammar that is mostly its indexed corpus (Lopez 2007).

A *pattern* is a source side without the gaps at its edges: one to three runs of words. The rules of
frequent patterns are stored, and the others are extracted for each batch, by the same kernel.
Start at `grammar.py`, and then at `building.py`.
"""
