"""The downlink of a TDD array: reciprocity calibration and precoding."""
