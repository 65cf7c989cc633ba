"""From lines of text to tokens and back, and the vocabularies and lattices of tokens.

Start at `processing.py`. `lines.py` reads files of any encoding.
"""
