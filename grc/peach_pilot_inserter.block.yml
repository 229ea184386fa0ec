id: peach_pilot_inserter
label: Pilot Inserter
category: '[PEACH]/3 Send Packets and Pilots'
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
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ link.n_tx }
    optional: ${ peach.variable.data_length(link, data_length) == 0 }

outputs:
-   label: frames
    domain: stream
    dtype: complex
    vlen: ${ link.n_tx }

asserts:
- ${ peach.companion.within('data_length', 0) }

templates:
    imports: from gnuradio import peach
    make: peach.pilot_inserter(link=${link}, data_length=peach.variable.data_length(${link}, ${data_length}))
    callbacks:
    - set_link(${link})

documentation: |
    Sends the link's pilots before every Data Length data symbols. Data that does not fill a last frame is not sent.

    Input data: one symbol for each transmit antenna. With Data Length 0 it is not read, and pilots repeat without end.
    Output frames: pilots, then data. The first pilot has the tag frame_start, whose value is the frame number. Other tags stay with their data.

    Link: the id of a Link variable.
    Data Length: data symbols in a frame, after the pilots. None takes the Link's.

file_format: 1
