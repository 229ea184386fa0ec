"""Scores estimators against the true channel, in a flowgraph or on measured snapshots."""
