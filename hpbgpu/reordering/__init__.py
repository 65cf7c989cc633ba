"""The reordering models that score derivations in the search, a folder for each family.

Start at `orientation/`, the main paper's model. `network.py` is public: users' networks derive from
it.
"""
