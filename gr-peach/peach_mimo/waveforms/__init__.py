"""What is on the air: the layouts of frames."""
