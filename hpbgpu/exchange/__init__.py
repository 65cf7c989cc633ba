"""Importing the systems of Moses, cdec and Joshua, and exporting a model to Moses.

Start at `importing.py` or `export_moses.py`. The `*_config.py` and `*_rules.py` files parse each
tool's formats.
"""
