"""Readers of pattern files: file → samples or cuts → a grid over the sphere → a pattern."""
