"""The receiver's stages for NR slots, which have no preamble."""
