id: peach_array_impairments
label: Array Impairments
category: '[PEACH]/5 Simulate Channels and Radios'
flags: [python]

parameters:
-   id: n_rx
    label: Receive Antennas
    dtype: int
    default: peach_link_0.n_rx
-   id: sample_rate
    label: Sample Rate (Hz)
    dtype: real
    default: '1e6'
-   id: direction
    label: Direction
    dtype: enum
    default: receive
    options: [receive, transmit, coupled]
    option_labels: [Receive, Transmit, Coupled]
-   id: gain_spread_db
    label: Gain Spread (dB)
    dtype: real
    default: '0'
-   id: random_phases
    label: Random Phases
    dtype: bool
    default: 'False'
-   id: coupling_noise_db
    label: Coupling Noise (dB)
    dtype: raw
    default: '-50'
    hide: ${ 'none' if direction == 'coupled' else 'all' }
-   id: carrier_offset_hz
    label: Carrier Offset (Hz)
    dtype: real
    default: '0'
-   id: dc_db
    label: DC (dB)
    dtype: raw
    default: None
-   id: spur_db
    label: Spur (dB)
    dtype: raw
    default: None
-   id: spur_offset_hz
    label: Spur Offset (Hz)
    dtype: real
    default: '0'
    hide: ${ 'part' if spur_db is None else 'none' }
-   id: spur_angle_deg
    label: Spur Angle (deg)
    dtype: real
    default: '0'
    hide: ${ 'part' if spur_db is None else 'none' }
-   id: interferer_db
    label: Interferer (dB)
    dtype: raw
    default: None
-   id: interferer_angle_deg
    label: Interferer Angle (deg)
    dtype: real
    default: '0'
    hide: ${ 'part' if interferer_db is None else 'none' }
-   id: noisy_antennas
    label: Noisy Antennas
    dtype: int_vector
    default: '[]'
-   id: antenna_noise_db
    label: Antenna Noise (dB)
    dtype: real_vector
    default: '[0]'
    hide: ${ 'part' if not len(noisy_antennas) else 'none' }
-   id: jump_sample
    label: Jump Sample
    dtype: int
    default: '0'
-   id: gain_step_db
    label: Gain Step (dB)
    dtype: real
    default: '0'
-   id: phase_jumps_deg
    label: Phase Jumps (deg)
    dtype: real_vector
    default: '[0]'
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ n_rx }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_rx', 1) }
- ${ peach.companion.within('sample_rate', 1) }
- ${ peach.companion.check('abs(carrier_offset_hz) <= sample_rate / 2',
    'The Carrier Offset lies outside the band; keep it within half the Sample Rate.') }
- ${ peach.companion.check('abs(spur_offset_hz) <= sample_rate / 2',
    'The Spur Offset lies outside the band; keep it within half the Sample Rate.') }
- ${ peach.companion.check('all(0 <= antenna < n_rx for antenna in noisy_antennas)',
    'Noisy Antennas names one that the array lacks; count the {n_rx} antennas from 0.') }
- ${ peach.companion.check('len(antenna_noise_db) in (1, len(noisy_antennas))',
    'Antenna Noise does not match Noisy Antennas; give one value for all of those, or one for each.') }
- ${ peach.companion.within('jump_sample', 0) }
- ${ peach.companion.check('len(phase_jumps_deg) in (1, n_rx)',
    'Phase Jumps does not match the array; give one value for all antennas, or one for each of the {n_rx}.') }
- ${ peach.companion.within('gain_spread_db', 0, 20) }
- ${ peach.companion.within('seed', 0) }

# The lists stand in parentheses, because GRC accepts 1, 2, 3 and writes it out as it is.
templates:
    imports: from gnuradio import peach
    make: peach.array_impairments(n_rx=${n_rx}, sample_rate=${sample_rate}, carrier_offset_hz=${carrier_offset_hz}, dc_db=(${dc_db}), spur_db=(${spur_db}), spur_offset_hz=${spur_offset_hz}, spur_angle_deg=${spur_angle_deg}, interferer_db=(${interferer_db}), interferer_angle_deg=${interferer_angle_deg}, noisy_antennas=(${noisy_antennas}), antenna_noise_db=(${antenna_noise_db}), jump_sample=${jump_sample}, gain_step_db=${gain_step_db}, phase_jumps_deg=(${phase_jumps_deg}), gain_spread_db=${gain_spread_db}, random_phases=${random_phases}, coupling_noise_db=(${coupling_noise_db}), transmit=${direction == 'transmit'}, coupled=${direction == 'coupled'}, seed=${seed})
    callbacks:
    - set_carrier_offset_hz(${carrier_offset_hz})
    - set_interferer(${interferer_db}, ${interferer_angle_deg})

documentation: |
    Adds the faults of the array's radios, and interference.

    Input in: what the antennas receive, or what the array sends.
    Output out: what their radios deliver. Tags keep their offsets.

    Levels are powers at one antenna, where 0 dB is 1 and None is off. Angles are from broadside, on a half-wavelength linear array.

    Receive Antennas: how many the array has.
    Sample Rate: turns Hz into cycles a sample.
    Direction: Receive goes after a channel. Transmit goes before one, and applies only the transmit gains. Coupled is the array hearing itself, for calibration: the transmit gains, a coupling that falls with the square of the distance, and the receive side without its carrier offset.
    Gain Spread: the standard deviation of each antenna's receive gain, and of its transmit gain.
    Random Phases: gives each of those gains a random phase.
    Coupling Noise: in the direction Coupled, where neighbouring antennas hear each other at 0 dB.
    Carrier Offset: common to all users and antennas.
    DC: one level, or a list with one for each antenna. The phases are random.
    Spur: the power of a tone that comes from one direction.
    Spur Offset: the spur's frequency in the output.
    Spur Angle: the direction that the spur comes from.
    Interferer: the power of white noise that comes from one direction.
    Interferer Angle: the direction that the interferer comes from.
    Noisy Antennas: the antennas that get more noise, counted from 0.
    Antenna Noise: the power of that noise: one level for all noisy antennas, or one for each.
    Jump Sample: the first sample with the gain step and the phase jumps.
    Gain Step: of all antennas. It scales all but the DC.
    Phase Jumps: one for all antennas, or one for each.
    Seed: the same seed gives the same gains and the same stream, so blocks with one seed are sides of one array.

    The carrier offset and the interferer can change while running.

file_format: 1
