"""What the networks share: the training loop, word vectors and classes, and stored weights.

Start at `fitting.py`. Each network lives with its method.
"""
