"""Reordering the source before it is translated."""
