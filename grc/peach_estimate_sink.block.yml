id: peach_estimate_sink
label: Estimate Sink
category: '[PEACH]/Files'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: file
    label: File
    dtype: file_save
    default: estimates.npy
-   id: carriers
    label: Carriers
    dtype: int
    default: '1'

inputs:
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx }

asserts:
- ${ file.lower().endswith(('.npy', '.npz', '.mat')) }
- ${ carriers >= 1 }

templates:
    imports: from gnuradio import peach
    make: peach.estimate_sink(link=${link}, file=${file}, carriers=${carriers})
    callbacks:
    - set_link(${link})

documentation: |
    Records estimates with their frame numbers and times, for NumPy and MATLAB. Frames are on disk as soon as they arrive. An existing file is replaced only when the flowgraph stops, and an input never.

    Input H est: vec(H). The tags frame_start and rx_time give each frame's number and time.

    Link: the id of a Link variable.
    File: .npy (a record array), .npz or .mat, with the fields H, frame, rx_seconds, rx_fraction and version.
    Carriers: estimates in a frame: 1, or frame.carriers for OFDM.

file_format: 1
