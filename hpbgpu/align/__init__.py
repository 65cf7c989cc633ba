"""Word links: reading them from files, and learning them.

Start at `aligner.py`. `links.py` has the arrays that the rest of the package takes.
"""
