"""The plain model of each value of `system`, to which methods add their features.

Start at `hiero.py`.
"""
