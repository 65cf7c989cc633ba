"""Optimisers for the feature weights, and the scores that they aim at.

Start at `loop.py`, which decodes and optimises in rounds. Each optimiser has one file,
and `objective.py` says what they maximise.
"""
