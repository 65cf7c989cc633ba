"""The neural search: a subword Transformer writes translations, and the forest guides it.

Start at `search.py`. `guide.py` reads the forest, `beam.py` decodes, and `network.py` is the model.
"""
