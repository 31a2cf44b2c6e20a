"""Comparing models, and scoring predictions."""
