"""N-gram language models: Kneser-Ney estimation, and look-up.

Start at `estimate.py`. `join.py` scores two fragments that the chart puts side by side, with
the exact table of `table.py` or the packed one of `packed.py`.
"""
