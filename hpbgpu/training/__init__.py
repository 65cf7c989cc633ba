"""A training run, from its settings to a saved and tested model.

Start at `train.py`. `plan.py` picks the methods from the catalog.
"""
