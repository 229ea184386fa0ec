id: peach_sounding_source
label: Sounding Source
category: '[PEACH]/8 Form Beams'
flags: [python]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_frame_0
-   id: n_rx
    label: Antennas
    dtype: int
    default: peach_link_0.n_rx
-   id: max_delay
    label: Max Delay (samples)
    dtype: int
    default: '512'
-   id: peak
    label: Peak
    dtype: real
    default: '1.0'
-   id: repeat
    label: Repeat
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']

outputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.check('frame.carriers > 1',
    'The Frame has a single carrier, and this block is for OFDM; set its Kind to OFDM.') }
- ${ peach.companion.within('n_rx', 2) }
- ${ peach.companion.within('max_delay', 0) }
- ${ peach.companion.check('peak > 0',
    'Peak is {peak}; set it above 0.') }

templates:
    imports: from gnuradio import peach
    make: peach.sounding_source(frame=${frame}, n_rx=${n_rx}, max_delay=${max_delay}, peak=${peak}, repeat=${repeat})

documentation: |
    Lets each antenna of the array send in turn while the others listen, for the Reciprocity Calibrator. To simulate the way between the two, use Array Impairments with the Direction Coupled.

    Output tx: one sample for each antenna.

    Frame: the id of an OFDM Frame variable, whose carriers are calibrated.
    Antennas: the size of the array.
    Max Delay: the longest delay on the way to the calibrator. A sounding ends with so much silence.
    Peak: the magnitude of the largest sample.
    Repeat: send soundings without end. Otherwise the stream ends after one.

file_format: 1
