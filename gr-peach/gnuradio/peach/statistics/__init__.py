"""Learning statistics from the stream."""
