"""The receiver's stages for NR slots, which have no preamble. `chain.py` calls them in order:

1. `synchronizer.py` finds the slots by their DM-RS, with the detector in `matching.py`, and takes the FFT.
   `Receiver.from_grid` enters after this stage.
2. `band.py` estimates the channel and the disturbance, and separates the users, for each stretch of PRBs.
3. `phase.py` follows each user's phase through the slot by its data.
4. The transport blocks are decoded, and `arrival.py` reads each user's offset and timing from its channel.

`diagnosis.py` says why slots were not found, or did not decode.
"""
