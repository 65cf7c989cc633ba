"""Putting source text in the target's order before it is translated.

Each method has a folder. Start at `reorderer.py`, their common interface, and at `recipe.py`.
"""
