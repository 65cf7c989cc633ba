"""Standard text formats of the field: ARPA language models, PLF lattices and n-best lists.

Each has one file, which can be read alone.
"""
