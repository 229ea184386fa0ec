id: peach_mse_probe
label: MSE Probe
category: '[PEACH]/Probes'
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
    vlen: ${ link.n_rx * link.n_tx }
-   label: H
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx }

outputs:
-   label: dB
    domain: stream
    dtype: float
    optional: true
-   label: users
    domain: stream
    dtype: float
    vlen: ${ link.n_tx }
    optional: true
-   id: nmse
    domain: message
    optional: true

asserts:
- ${ window >= 0 }

templates:
    imports: from gnuradio import peach
    make: peach.mse_probe(link=${link}, window=${window})
    callbacks:
    - set_link(${link})

documentation: |
    Measures the squared error of an estimate, relative to the channel's power about its mean. Frames with NaN or Inf are counted and left out. A Function Probe can call nmse (linear; nmse(True) for each user), frames and bad_frames.

    Input H est: the estimate of vec(H).
    Input H: the true vec(H).
    Output dB (optional): the running NMSE in dB, one float a frame.
    Output users (optional): the same for each user, over that user's own power. Connect dB first.
    Message nmse (out): a dictionary of frame, nmse, nmse_db and user_nmse_db for each frame.

    Link: the id of a Link variable. It gives the sizes and the channel's mean.
    Window: how many of the latest frames to average, or 0 for all.

file_format: 1
