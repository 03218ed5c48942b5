"""Bare numpy arrays."""
