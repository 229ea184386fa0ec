"""Finds GNU Radio, shows it the blocks, and compiles and runs flowgraphs."""
