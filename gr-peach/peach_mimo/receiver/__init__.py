"""From antenna samples to symbols: frames, synchronization, combining."""
