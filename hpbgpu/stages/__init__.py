"""Training's cached steps, and what a method gets and gives when it trains.

Start at `recipe.py` and `run.py`. `cache.py` stores each stage under a hash of its inputs.
"""
