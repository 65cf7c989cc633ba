"""Translating with a saved model.

Start at `engine.py`. `translator.py` is its public face, and `assembly.py` builds it from a model's
folder.
"""
