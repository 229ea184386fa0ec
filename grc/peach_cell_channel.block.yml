id: peach_cell_channel
label: Cell Channel
category: '[PEACH]/5 Simulate Channels and Radios'
flags: [python]

parameters:
-   id: n_rx
    label: Receive Antennas
    dtype: int
    default: peach_link_0.n_rx
-   id: n_tx
    label: Users
    dtype: int
    default: peach_link_0.n_tx
-   id: sample_rate
    label: Sample Rate (Hz)
    dtype: real
    default: '1e6'
-   id: file
    label: File
    dtype: file_open
    default: ''
-   id: carrier_frequency
    label: Carrier Frequency (Hz)
    dtype: real
    default: '3.5e9'
    hide: ${ 'all' if file else 'none' }
-   id: angles_deg
    label: Angles (deg)
    dtype: real_vector
    default: '[]'
    hide: ${ 'all' if file else 'none' }
-   id: spreads_deg
    label: Angular Spreads (deg)
    dtype: real_vector
    default: '[10]'
    hide: ${ 'all' if file else 'none' }
-   id: delay_spreads
    label: Delay Spreads (s)
    dtype: real_vector
    default: '[100e-9]'
    hide: ${ 'all' if file else 'none' }
-   id: powers_db
    label: Powers (dB)
    dtype: real_vector
    default: '[0]'
    hide: ${ 'all' if file else 'none' }
-   id: speeds_kmh
    label: Speeds (km/h)
    dtype: real_vector
    default: '[3]'
    hide: ${ 'all' if file else 'none' }
-   id: snr_db
    label: SNR (dB)
    dtype: real
    default: '20'
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part
-   id: neighbours
    label: Neighbours
    dtype: int
    default: '0'
    hide: ${ 'none' if neighbours else 'part' }
-   id: neighbour_power_db
    label: Neighbour Power (dB)
    dtype: real
    default: '0'
    hide: ${ 'none' if neighbours else 'all' }
-   id: neighbour_angle_deg
    label: Neighbour Angle (deg)
    dtype: real
    default: '0'
    hide: ${ 'none' if neighbours else 'all' }
-   id: frame
    label: Frame
    dtype: raw
    default: None
    hide: ${ 'none' if frame else 'part' }

inputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ n_tx }
-   label: neighbours
    domain: stream
    dtype: complex
    vlen: ${ neighbours or 1 }
    hide: ${ not __import__('gnuradio.peach').peach.companion.ports('int(neighbours != 0)', 'set Neighbours to 1 or more') }

outputs:
-   label: rx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }
-   label: H
    domain: stream
    dtype: complex
    vlen: ${ n_rx * n_tx }
    optional: true

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_rx', 1) }
- ${ peach.companion.within('n_tx', 1) }
- ${ peach.companion.within('sample_rate', 1) }
- ${ peach.companion.within('seed', 0) }
- ${ peach.companion.within('neighbours', 0) }
- ${ peach.companion.check('not (file and neighbours)',
    'Neighbours stand at an angle from our users, and a file has no angles; clear the File, or set Neighbours to 0.') }
- ${ peach.companion.check('frame is None or frame.n_tx == n_tx',
    'Users is {n_tx}, and the Frame sends {frame.n_tx} streams; set Users to {frame.n_tx}.') }
- ${ peach.companion.check('frame is None or frame.carriers > 1',
    'The Frame has a single carrier, and the output H is for OFDM; set its Kind to OFDM, or Frame to None.') }
- ${ peach.companion.for_each_user('angles_deg', 'spreads_deg', 'delay_spreads', 'powers_db', 'speeds_kmh', unless='file') }

# The lists stand in parentheses, because GRC accepts 1, 2, 3 and writes it out as it is.
templates:
    imports: from gnuradio import peach
    make: peach.cell_channel(n_rx=${n_rx}, n_tx=${n_tx}, sample_rate=${sample_rate}, file=${file}, carrier_frequency=${carrier_frequency}, angles_deg=(${angles_deg}), spreads_deg=(${spreads_deg}), delay_spreads=(${delay_spreads}), powers_db=(${powers_db}), speeds_kmh=(${speeds_kmh}), snr_db=${snr_db}, seed=${seed}, neighbours=${neighbours}, neighbour_power_db=${neighbour_power_db}, neighbour_angle_deg=${neighbour_angle_deg}, frame=${frame})
    callbacks:
    - set_snr_db(${snr_db})
    - set_speeds_kmh((${speeds_kmh}))
    - set_neighbour_power_db(${neighbour_power_db})
    - set_neighbour_angle_deg(${neighbour_angle_deg})

documentation: |
    A wideband channel in which each user has its own angles, delays, power and speed. It fades from sample to sample, and takes any waveform.

    Input tx: what the users send.
    Input neighbours (only if there are any): what they send, sample for sample. Its tags are dropped.
    Output rx: what the antennas receive. The input's tags keep their offsets, and the signal comes 8 samples later.
    Output H (optional, needs a Frame): our users' true vec(H) of each carrier, once a frame, for an MSE Probe.

    Receive Antennas: how many the array has.
    Users: how many send. The two sizes are all that this block takes from a Link variable.
    Sample Rate: of both streams.
    File: path gains and delays in .npz or .mat, such as an export from Sionna. The stream ends where the gains do. Leave it empty to draw a cell on a half-wavelength linear array.
    SNR: of one 0 dB user at one antenna. It can change while running.
    Seed: the same seed gives the same stream.
    Frame: for the output H, the id of the OFDM Frame or NR Frame variable that our users send; otherwise None.

    Without a file, where each list has one value for all users or one for each:
    Carrier Frequency: turns speeds into Doppler shifts.
    Angles: from broadside. Empty spreads the users over 120 degrees.
    Angular Spreads: the standard deviation of a user's angles.
    Delay Spreads: rms, in seconds.
    Powers: the mean gain at each antenna.
    Speeds: they can change while running, with no jump in phase.

    Also without a file:
    Neighbours: how many users of another cell there are. Each has paths of its own, and the spreads and speed of one of our users, in turn.
    Neighbour Power: of each at one antenna. It can change while running.
    Neighbour Angle: how far each stands from that user of ours; at 0 both come from the same direction. It can change while running, and the fading goes on.

file_format: 1
