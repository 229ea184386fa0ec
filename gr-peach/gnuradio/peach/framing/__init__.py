"""Putting frames together, and taking them apart."""
