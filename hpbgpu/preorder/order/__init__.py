"""The source order lattice of Germann (2012, section 2.3), for `system=syntax`.

Start at `orderer.py`. `learning.py` estimates its model.
"""
