"""Adapting a trained model with no retraining: glossaries, and corrections that it learns.

Start at `glossary.py` or `corrections.py`. Both give the search offers (`search/offers.py`).
"""
