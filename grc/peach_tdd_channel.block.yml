id: peach_tdd_channel
label: TDD Cell Channel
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

inputs:
-   label: uplink tx
    domain: stream
    dtype: complex
    vlen: ${ n_tx }
-   label: downlink tx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

outputs:
-   label: uplink rx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }
-   label: downlink rx
    domain: stream
    dtype: complex
    vlen: ${ n_tx }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_rx', 1) }
- ${ peach.companion.within('n_tx', 1) }
- ${ peach.companion.within('sample_rate', 1) }
- ${ peach.companion.within('seed', 0) }
- ${ peach.companion.for_each_user('angles_deg', 'spreads_deg', 'delay_spreads', 'powers_db', 'speeds_kmh', unless='file') }

# The lists stand in parentheses, because GRC accepts 1, 2, 3 and writes it out as it is.
templates:
    imports: from gnuradio import peach
    make: peach.tdd_channel(n_rx=${n_rx}, n_tx=${n_tx}, sample_rate=${sample_rate}, file=${file}, carrier_frequency=${carrier_frequency}, angles_deg=(${angles_deg}), spreads_deg=(${spreads_deg}), delay_spreads=(${delay_spreads}), powers_db=(${powers_db}), speeds_kmh=(${speeds_kmh}), snr_db=${snr_db}, seed=${seed})
    callbacks:
    - set_snr_db(${snr_db})
    - set_speeds_kmh((${speeds_kmh}))

documentation: |
    A Cell Channel, and its downlink over the same moving paths. The two directions do not wait for each other, so the downlink may be made from the uplink. Sample i of both is at the same time. Tags keep their offsets, and the signals come 8 samples later.

    Input uplink tx: what the users send.
    Input downlink tx: what the array sends.
    Output uplink rx: what the antennas receive.
    Output downlink rx: what the users receive, with noise as strong as the array's.

    Receive Antennas: how many the array has.
    Users: how many send. The two sizes are all that this block takes from a Link variable.
    Sample Rate: of all streams.
    File: path gains and delays in .npz or .mat, such as an export from Sionna. The stream ends where the gains do. Leave it empty to draw a cell on a half-wavelength linear array.
    SNR: of one 0 dB user at one antenna. It can change while running.
    Seed: the same seed gives the same stream.

    Without a file, where each list has one value for all users or one for each:
    Carrier Frequency: turns speeds into Doppler shifts.
    Angles: from broadside. Empty spreads the users over 120 degrees.
    Angular Spreads: the standard deviation of a user's angles.
    Delay Spreads: rms, in seconds.
    Powers: the mean gain at each antenna.
    Speeds: they can change while running, with no jump in phase, and at the same sample in both directions.

file_format: 1
