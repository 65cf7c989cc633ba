"""The search's features, other than the reordering models.

Each larger one has a folder. Start at `recipes.py` and `rule_features.py` for the smallest examples
of the contract in `search/contract.py`.
"""
