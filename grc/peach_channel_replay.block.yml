id: peach_channel_replay
label: Channel Replay
category: '[PEACH]/5 Simulate Channels and Radios'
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
-   id: file
    label: File
    dtype: file_open
    default: peach.variable.sample('channels_32x4.npy')
-   id: variable
    label: Variable
    dtype: string
    default: ''
    hide: part
-   id: axes
    label: Axes
    dtype: string
    default: ''
    hide: part
-   id: rows
    label: Rows
    dtype: enum
    default: all
    options: [all, even, odd]
    option_labels: [All, Even, Odd]
-   id: repeat
    label: Repeat
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part

inputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ link.n_tx }

outputs:
-   label: rx
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx }
-   label: H
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_tx }
    optional: true

asserts:
- ${ peach.companion.within('data_length', 0) }
- ${ peach.companion.within('seed', 0) }
- ${ peach.companion.check('peach.variable.snapshots(file, variable, axes, rows).shape[1:] == (link.n_rx, link.n_tx)',
    'The channels in the File are not {link.n_rx} x {link.n_tx}, as the Link is; give the Link their size, or correct the Axes.') }

templates:
    imports: from gnuradio import peach
    make: peach.channel_replay(link=${link}, data_length=peach.variable.data_length(${link}, ${data_length}), snapshots=peach.variable.snapshots(${file}, ${variable}, ${axes}, '${rows}'), seed=${seed}, repeat=${repeat})
    callbacks:
    - set_link(${link})

documentation: |
    Takes H for each frame from measured snapshots, and adds the link's interferers and noise.

    Input tx: frames from a Pilot Inserter, from the first item on.
    Output rx: what the antennas receive, with the input's tags.
    Output H (optional): the true vec(H), one item a frame.

    Link: the id of a Link variable.
    Data Length: data symbols in a frame, after the pilots. None takes the Link's.
    Seed: the same seed gives the same stream.
    File: channels, (frames, n_rx) or (frames, n_rx, n_tx). Snapshots with NaN or Inf are skipped.
    Variable: which array, in a file that holds several.
    Axes: its order, such as rx,tx,frames.
    Rows: which snapshots to play.
    Repeat: start again after the last snapshot. Otherwise the stream ends there.

file_format: 1
