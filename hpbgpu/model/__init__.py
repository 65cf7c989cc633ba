"""A model as plain data, and its folder on disk.

Start at `description.py`, and then at `folder.py`. Features are built from it in
`translation/assembly.py`.
"""
