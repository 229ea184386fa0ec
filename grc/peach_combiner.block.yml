id: peach_combiner
label: Combiner
category: '[PEACH]/9 Receiver Stages'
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
-   id: method
    label: Combining
    dtype: string
    default: mmse
    options: [mmse, zf, mr]
    option_labels: [MMSE, Zero forcing, Maximum ratio]

inputs:
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx }
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx }

outputs:
-   label: symbols
    domain: stream
    dtype: complex
    vlen: ${ link.n_tx }

asserts:
- ${ peach.companion.check('peach.variable.data_length(link, data_length) >= 1',
    'The frames have no data to combine; set the Data Length, here or in the Link, to 1 or more.') }
- ${ peach.companion.listed('method') }
- ${ peach.companion.check("method != 'zf' or link.n_rx >= link.n_tx",
    'Zero forcing cannot separate {link.n_tx} users with {link.n_rx} antennas; choose MMSE, or give the Link more Rx Antennas.') }

templates:
    imports: from gnuradio import peach
    make: peach.combiner(link=${link}, data_length=peach.variable.data_length(${link}, ${data_length}), method=${method})
    callbacks:
    - set_link(${link})

documentation: |
    Separates the users' data with a channel estimate. Each user's symbols come out at unit gain.

    Input H est: the estimate, one item a frame. Tags named link and noise update what MMSE combining knows.
    Input data: Data Length items a frame, from a Pilot Extractor or a Frame Demodulator.
    Output symbols: one for each user, with the data's tags. A frame with NaN or Inf gets the tag bad_frame.

    Link: the id of a Link variable.
    Data Length: data symbols for each estimate; after a Frame Demodulator, frame.symbols. None takes the Link's.
    Combining: MMSE allows for noise, interferers and the estimation error. Zero forcing cancels the other users, and maximum ratio ignores them.

file_format: 1
