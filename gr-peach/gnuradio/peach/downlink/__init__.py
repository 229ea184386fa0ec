"""Blocks for the downlink of a TDD array: calibration and precoding."""
