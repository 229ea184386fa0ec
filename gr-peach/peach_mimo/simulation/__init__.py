"""Fading channels and what radios do to them, for trying the receiver."""
