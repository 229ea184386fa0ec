"""The measurements behind `gr-peach bench`. Each section returns a list of `Figure`."""
