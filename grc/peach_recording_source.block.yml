id: peach_recording_source
label: Recording Source
category: '[PEACH]/4 Read and Write Files'
flags: [python]

parameters:
-   id: file
    label: File
    dtype: file_open
    default: ''
-   id: n_rx
    label: Rx Antennas
    dtype: int
    default: peach_link_0.n_rx
-   id: dtype
    label: Sample Type
    dtype: string
    default: ''
    options: ['', sc16, cs8, cu8, complex64, complex128]
    option_labels: [As the file says, sc16, cs8, cu8, complex64, complex128]
    hide: part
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
-   id: sample_rate
    label: Sample Rate
    dtype: real
    default: '0'
    hide: part
-   id: repeat
    label: Repeat
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']

outputs:
-   label: rx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.check("file != ''",
    'There is nothing to play; choose a recording as the File.') }
- ${ peach.companion.within('n_rx', 1) }

templates:
    imports: from gnuradio import peach
    make: peach.recording_source(file=${file}, n_rx=${n_rx}, variable=${variable}, axes=${axes}, sample_rate=${sample_rate}, repeat=${repeat}, dtype=${dtype})

documentation: |
    Plays a multichannel recording.

    Output rx: one sample for each antenna, with the tags rx_rate, rx_time and rx_freq where they are known.

    File: SigMF, WAV, a File Meta Sink's, MAT, HDF5, .npy, or bare samples. For one file an antenna, give a pattern such as ant*.sc16.
    Rx Antennas: how many there are in all.
    Sample Type: of bare samples whose suffix does not name it. UHD writes sc16 by default.
    Variable: which array, in a file that holds several.
    Axes: samples,rx or rx,samples, where the sizes leave it open.
    Sample Rate: in Hz, for a file that does not state its own; 0 means unknown.
    Repeat: start again at the end. Otherwise the stream ends there.

file_format: 1
