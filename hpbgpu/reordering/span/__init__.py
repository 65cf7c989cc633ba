"""`reordering=span`: which source spans are blocks, and which words swap.

Start at `feature.py`. `network.py` gives its probabilities, and `layers.py` does so on a CPU.
"""
