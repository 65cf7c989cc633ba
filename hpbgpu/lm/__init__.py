"""N-gram language models: estimation and look-up."""
