"""NR slots: `synchronizer.py` finds and follows them, with the DM-RS detector of `matching.py`."""
