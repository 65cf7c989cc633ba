"""A second look at n-best lists, by models that must see whole sentences."""
