id: peach_precoding_transmitter
label: Precoding Transmitter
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
-   id: method
    label: Method
    dtype: enum
    default: rzf
    options: [rzf, zf, mr, polynomial]
    option_labels: [Regularized ZF, Zero forcing, Maximum ratio, Polynomial]
-   id: degree
    label: Degree
    dtype: int
    default: '3'
    hide: ${ 'none' if method == 'polynomial' else 'all' }
-   id: noise
    label: Noise
    dtype: real
    default: '0.1'
    hide: ${ 'part' if method in ('rzf', 'polynomial') else 'all' }
-   id: power
    label: Power
    dtype: real
    default: '1'
-   id: limit
    label: Limit
    dtype: enum
    default: sum
    options: [sum, antenna]
    option_labels: [Sum, Each antenna]
-   id: shares
    label: Shares
    dtype: raw
    default: None
    hide: part
-   id: calibration
    label: Calibration File
    dtype: file_open
    default: ''
    hide: ${ 'none' if calibration else 'part' }
-   id: calibrate
    label: Calibrate
    dtype: raw
    default: None
-   id: zeros
    label: Zeros
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: part
-   id: sample_rate
    label: Sample Rate (Hz)
    dtype: real
    default: '0'
    hide: part
-   id: max_age
    label: Max Age (samples)
    dtype: real
    default: '100000'
    hide: part
-   id: max_waiting
    label: Max Waiting (bytes)
    dtype: int
    default: 2**26
    hide: part

inputs:
-   id: in
    domain: message
    multiplicity: ${ __import__('gnuradio.peach').peach.companion.ports('frame.n_tx', 'give the frame more users') }
    optional: true
-   id: channels
    domain: message
-   id: calibration
    domain: message
    optional: true

outputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.check('frame.carriers > 1',
    'The Frame has a single carrier, and this block is for OFDM; set its Kind to OFDM.') }
- ${ peach.companion.check('len(frame.payload_bytes) > 0',
    'The Frame has no code to carry packets; give it a Modulation and a Code Rate.') }
- ${ peach.companion.within('n_rx', 1) }
- ${ peach.companion.check("method != 'zf' or frame.n_tx <= n_rx",
    'Zero forcing cannot separate {frame.n_tx} users with {n_rx} antennas; choose another Method, or more Antennas.') }
- ${ peach.companion.within('degree', 0) }
- ${ peach.companion.within('noise', 0) }
- ${ peach.companion.check('power > 0',
    'Power is {power}; set it above 0.') }
- ${ peach.companion.check('shares is None or len(shares) == frame.n_tx',
    'Shares does not match the Frame; give one for each of its {frame.n_tx} users, or None.') }
- ${ peach.companion.within('sample_rate', 0) }

templates:
    imports: from gnuradio import peach
    make: peach.precoding_transmitter(frame=${frame}, n_rx=${n_rx}, method='${method}', noise=${noise}, power=${power}, limit='${limit}', shares=(${shares}), degree=${degree}, sample_rate=${sample_rate}, calibration=${calibration}, calibrate=${calibrate}, zeros=${zeros}, max_age=${max_age}, max_waiting=${max_waiting})
    callbacks:
    - set_calibrate(${calibrate})

documentation: |
    Sends each user's PDUs on a beam of its own, one frame for each of a receiver's predictions. Preamble and pilots are precoded too, so user k runs a Packet Receiver with one antenna and the frame peach_frame_0.for_user(k). The stream ends once the sources of all messages have ended.

    Messages in0, in1 … (in, for a single user): each user's PDUs of bytes, of any length.
    Message channels (in): from the uplink's receiver. One whose frame would begin before the last has ended is skipped, and late_frames counts it.
    Message calibration (in): from a Reciprocity Calibrator.
    Output tx: one sample for each antenna. Each frame is centred on the instant of its prediction, and has the tags frame_start, tx_sob and tx_eob, and tx_time if the uplink has rx_time.

    Frame: the id of an OFDM Frame variable with a Code Rate, and with the uplink's users and carriers.
    Antennas: how many the array has.
    Method: how the beams are formed. Zero forcing needs as many antennas as users.
    Degree: of the polynomial, which goes from maximum ratio at 0 to regularized zero forcing at one less than the users.
    Noise: the users' noise variance, on the scale of the receiver's channels. It sets the regularization.
    Power: no sample's squared magnitude is above this. A frame whose peak would be is scaled down as a whole.
    Limit: whether the Power is that of the sum over the antennas, or of each. For a radio, choose each antenna and a Power of at most 1.
    Shares: the users' powers relative to each other, or None for equal ones.
    Calibration File: used until a message replaces it.
    Calibrate: True sends only with a calibration, False takes the radios for reciprocal, and None uses a calibration if there is one. It can change while running.
    Zeros: fill the time between frames, so that the stream keeps the uplink's sample count. Choose No for a radio, which follows the tags.
    Sample Rate: needed for tx_time.
    Max Age: a user whose last pilots are older gets no power and one warning, and its PDUs wait.
    Max Waiting: for each user. PDUs beyond it are refused, and refused_pdus counts them.

file_format: 1
