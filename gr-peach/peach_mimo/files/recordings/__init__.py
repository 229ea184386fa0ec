"""Multichannel recordings, as radios and their programs write them. `opening` tells the formats apart."""
