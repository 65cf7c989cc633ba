"""Rules and phrase pairs: extracting them from word links, scoring them, and looking them up.

Start at `table.py` for what a decoder reads, and then at `extract.py`. The `suffix_*.py` files find
phrases while decoding.
"""
