id: peach_pilot_extractor
label: Pilot Extractor
category: '[PEACH]/6 Compare Estimators'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: data_length
    label: Data Length
    dtype: raw
    default: None
    hide: ${ 'part' if data_length is None else 'none' }

inputs:
-   label: frames
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx }

outputs:
-   label: Y
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_pilots }
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx }
    optional: true

asserts:
- ${ peach.companion.within('data_length', 0) }

templates:
    imports: from gnuradio import peach
    make: peach.pilot_extractor(link=${link}, data_length=peach.variable.data_length(${link}, ${data_length}))
    callbacks:
    - set_link(${link})

documentation: |
    Splits each frame into its received pilots and its data. Items between frames are skipped, and a frame that the next one cuts short is dropped whole.

    Input frames: one sample for each receive antenna, with the tag frame_start on each first pilot.
    Output Y: vec(Y), one item a frame, with the tags of the pilots.
    Output data (optional): the data symbols, with frame_start on the first.

    Link: the id of a Link variable.
    Data Length: data symbols in a frame, after the pilots. None takes the Link's.

file_format: 1
