"""Readers of the files and objects in which other tools keep channels."""
