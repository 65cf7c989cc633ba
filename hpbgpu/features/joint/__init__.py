"""The neural joint model of Devlin et al. (2014), scored inside the search.

Start at `recipe.py`. `network.py` is what trains; `scoring.py` and `tensors.py` are its two
backends.
"""
