"""Sorting, numbering and indexing arrays that are larger than the memory budget.

Start at `workspace.py`, which decides what stays in memory and what is spilled to disk.
"""
