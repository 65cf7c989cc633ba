"""The stack decoder's reordering models: distance, MSD, and Tillmann's block orientation.

Start at `recipe.py`. `distance.py` is the smallest example of a stack feature.
"""
