"""Reordering models: their training data, estimators and decoder features."""
