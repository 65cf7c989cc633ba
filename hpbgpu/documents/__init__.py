"""The formats that hold both sides of a corpus in one file, each read as a stream of units.

Start at `base.py` for what a format is, and `table.py` for the list of them. The formats with
rows share `columns.py`, and those in XML share `safe_xml.py`.
"""
