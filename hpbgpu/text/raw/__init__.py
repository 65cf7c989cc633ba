"""`text=raw`: text as people write it goes in, and comes out as the target corpus spells it.

Start at `processor.py`. `side.py` cuts one language into tokens and `writing.py` puts them
together again. `spans.py` finds what is not language, and `learning.py` reads the corpus.
"""
