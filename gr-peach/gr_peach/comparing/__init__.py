"""Scores estimators against the true channel, for `gr-peach demo` and `gr-peach replay`."""
