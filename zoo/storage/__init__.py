"""Checkpoints, and the way from a name or a file to a model."""
