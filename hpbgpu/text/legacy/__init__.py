"""`text=raw` as models of formats 1 to 3 were trained with it. Its behaviour must not change.

Start at `processor.py`.
"""
