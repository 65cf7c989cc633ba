"""Training stages, the model folder and the translator."""
