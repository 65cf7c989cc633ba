"""The chart's select, score and merge steps on a torch device. Importing them imports torch.

Start at `fill.py`. The host matches rules and says how much work each cell gets. During the search
only counts come back, and at its end the forest.
"""
