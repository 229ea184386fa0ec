"""Statistics from samples."""
