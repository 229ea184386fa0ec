id: peach_mse_probe
label: MSE Probe
category: '[PEACH]/7 Measure Errors'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: window
    label: Window
    dtype: int
    default: '0'

inputs:
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx if hasattr(link, 'n_rx') else link[0] * link[1] }
-   label: H
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx if hasattr(link, 'n_rx') else link[0] * link[1] }

outputs:
-   label: dB
    domain: stream
    dtype: float
    optional: true
-   label: users
    domain: stream
    dtype: float
    vlen: ${ link.n_tx if hasattr(link, 'n_tx') else link[1] }
    optional: true
-   id: nmse
    domain: message
    optional: true

asserts:
- ${ peach.companion.within('window', 0) }

# The link stands in parentheses, because GRC accepts 16, 4 and writes it out as it is.
templates:
    imports: from gnuradio import peach
    make: peach.mse_probe(link=(${link}), window=${window})
    callbacks:
    - set_link((${link}))

documentation: |
    Measures the squared error of an estimate, relative to the channel's power about its mean. Frames with NaN or Inf are counted and left out. A Function Probe can call nmse (linear; nmse(True) for each user), frames, bad_frames and missed_frames. Each item counts as a frame, so on OFDM each carrier does.

    Behind a Frame Synchronizer or a receiver, take H from a Multipath Channel or a Cell Channel. Each frame on the air is then paired with its own H, and one timing and one phase, common to all users and antennas, are taken out of it.

    Input H est: the estimate of vec(H).
    Input H: the true vec(H).
    Output dB (optional): the running NMSE in dB, one float a frame.
    Output users (optional): the same for each user, over that user's own power. Connect dB first.
    Message nmse (out): a dictionary of frame, nmse, nmse_db and user_nmse_db for each frame.

    Link: the id of a Link variable. It gives the sizes and the channel's mean. Where there is none, as for NR, give the two sizes: (16, peach_nr_frame_0.n_tx) for 16 antennas.
    Window: how many of the latest frames to average, or 0 for all.

file_format: 1
