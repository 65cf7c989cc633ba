"""A model from Hugging Face, as a feature of the second pass.

Start at `recipe.py`. Only `loading.py` imports transformers.
"""
