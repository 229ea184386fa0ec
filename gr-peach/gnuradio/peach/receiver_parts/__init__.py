"""The receiver's stages, each as a block."""
