"""Faults of a whole corpus that would otherwise show only as a poor score, hours later.

Start at `findings.py`. Each check needs no training, and keeps quiet where the evidence is thin.
"""
