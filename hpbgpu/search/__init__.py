"""The feature contract, the forest and its readers, and the decoders."""
