"""Compiled inner loops, each beside its plain NumPy twin."""
