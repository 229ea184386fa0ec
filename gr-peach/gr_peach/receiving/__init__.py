"""The parts of `gr-peach receive`."""
