"""Whole receivers."""
