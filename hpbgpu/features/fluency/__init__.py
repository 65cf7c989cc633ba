"""The fluency and n-gram count features of Germann (2012), and length normalisation.

Start at `recipe.py`. `feature.py` scores, and `stages.py` trains.
"""
