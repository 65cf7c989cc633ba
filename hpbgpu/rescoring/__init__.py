"""The second pass's features, which must see whole translations.

Start at `recipe.py`. `network.py` is the sequence model, and `consensus.py` minimum Bayes risk.
"""
