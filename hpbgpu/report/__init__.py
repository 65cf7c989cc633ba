"""Tables and pages for people: the comparison of runs, and the explanation of a translation.

Start at `comparison.py` or `explain.py`. Each builds plain values, which `templates/` shows.
"""
