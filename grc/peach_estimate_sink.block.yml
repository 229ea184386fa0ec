id: peach_estimate_sink
label: Estimate Sink
category: '[PEACH]/4 Read and Write Files'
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
    hide: ${ 'part' if frame else 'none' }
-   id: frame
    label: Frame
    dtype: raw
    default: None

inputs:
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * getattr(frame, 'n_tx', link.n_tx) }

asserts:
- ${ peach.companion.check("file.lower().endswith(('.npy', '.npz', '.mat'))",
    'The File is of no known format; end its name in .npy, .npz or .mat.') }
- ${ peach.companion.within('carriers', 1) }

templates:
    imports: from gnuradio import peach
    make: peach.estimate_sink(link=${link}, file=${file}, carriers=${carriers}, frame=${frame})
    callbacks:
    - set_link(${link})

documentation: |
    Records estimates with their times and frequencies, for NumPy and MATLAB. Frames are on disk as soon as they arrive. An existing file is replaced only when the flowgraph stops, and an input never.

    Input H est: vec(H). The tags frame_start, sample_offset and rx_time give each frame's number, place and time; rx_rate and rx_freq the sample rate and the centre frequency.

    Link: the id of a Link variable, for the number of antennas, and without a Frame that of the users.
    File: .npy (a record array), .npz or .mat, with H, the names of its axes, and each frame's time and frequencies.
    Carriers: without a Frame, the estimates in one. Their frequencies are then not saved.
    Frame: the id of the receiver's Frame or NR Frame variable, which gives the users, the carriers and their frequencies; or None.

file_format: 1
