"""The language-model feature, for both backends."""
