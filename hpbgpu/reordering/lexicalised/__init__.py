"""Models whose probabilities belong to rules: `rule`, `path` and `huck`.

Start at `recipe.py`, and then at the file of the model's name.
"""
