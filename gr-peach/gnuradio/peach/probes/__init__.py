"""Blocks that measure."""
