"""Adapting a trained model with no retraining: glossaries, and corrections that it learns.

Start at `glossary.py` or `corrections.py`. `terms.py` and `phrases.py` turn them into offers to the
search (`search/offers.py`).
"""
