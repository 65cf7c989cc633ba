"""Models whose probabilities belong to rules: `rule`, `path` and `huck`."""
