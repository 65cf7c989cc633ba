"""The orientation model of Xiao et al. (2011), with its classifiers.

Start at `feature.py`, which scores each gap of a rule. `relfreq.py`, `maxent.py` and `neural.py`
give it probabilities, and `instances.py` extracts what they learn from.
"""
