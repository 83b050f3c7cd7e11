"""Simulated systems: compiled, seeded and cached."""
