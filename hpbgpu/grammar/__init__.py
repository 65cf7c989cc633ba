"""Rules and phrase pairs: extracting them from word links, scoring them, and looking them up.

Start at `table.py` for what a decoder reads, and then at `extract.py`, which lists all rules.
`index/` finds rules while decoding, and the `suffix_*.py` files find phrase pairs.
"""
