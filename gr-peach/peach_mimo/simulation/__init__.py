"""Fading channels, for trying the receiver."""
