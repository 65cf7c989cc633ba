"""Giving a PO, XLIFF or HTML file back with its text translated, and all else as it was.

Start at `files.py`. Each format finds its passages and splices their translations into the
file's own text; `passages.py` carries their markup through the translator.
"""
