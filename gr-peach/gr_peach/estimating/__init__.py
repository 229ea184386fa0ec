"""The parts of `gr-peach estimate`."""
