"""From bits to symbols and back."""
