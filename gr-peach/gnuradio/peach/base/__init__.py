"""What all blocks share: ports, buffers, messages and failures."""
