id: peach_reciprocity_calibrator
label: Reciprocity Calibrator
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
-   id: file
    label: Save To
    dtype: file_save
    default: ''

inputs:
-   label: rx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

outputs:
-   id: calibration
    domain: message
    optional: true

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.check('frame.carriers > 1',
    'The Frame has a single carrier, and this block is for OFDM; set its Kind to OFDM.') }
- ${ peach.companion.within('n_rx', 2) }
- ${ peach.companion.within('max_delay', 0) }

templates:
    imports: from gnuradio import peach
    make: peach.reciprocity_calibrator(frame=${frame}, n_rx=${n_rx}, max_delay=${max_delay}, file=${file})

documentation: |
    Measures each antenna's transmit gain over its receive gain, on each carrier. The downlink channel is these coefficients times the uplink's. A dead antenna gets 0 and a warning. A calibration that fails is logged with the cause, and publishes nothing.

    Input rx: what the array receives of a Sounding Source, from the start of its first sounding on.
    Message calibration (out): for each sounding, a dictionary with the coefficients, (carriers, antennas).

    Frame: the OFDM frame that the Sounding Source has.
    Antennas: how many the array has.
    Max Delay: the same as in the Sounding Source.
    Save To: if given, each calibration replaces this .npz file, which peach_mimo.load_calibration reads.

file_format: 1
