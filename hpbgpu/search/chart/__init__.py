"""The CKY chart: match, select, score and merge, one span width at a time.

Start at `fill.py`, which calls those four steps.
"""
