id: peach_user_impairments
label: User Impairments
category: '[PEACH]/5 Simulate Channels and Radios'
flags: [python]

parameters:
-   id: n_tx
    label: Users
    dtype: int
    default: peach_link_0.n_tx
-   id: sample_rate
    label: Sample Rate (Hz)
    dtype: real
    default: '1e6'
-   id: carrier_offsets_hz
    label: Carrier Offsets (Hz)
    dtype: real_vector
    default: '[0]'
-   id: clock_errors_ppm
    label: Clock Errors (ppm)
    dtype: real_vector
    default: '[0]'
-   id: delay_samples
    label: Delays (samples)
    dtype: real_vector
    default: '[0]'
-   id: linewidths_hz
    label: Linewidths (Hz)
    dtype: real_vector
    default: '[0]'
-   id: powers_db
    label: Powers (dB)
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
    vlen: ${ n_tx }

outputs:
-   label: out
    domain: stream
    dtype: complex
    vlen: ${ n_tx }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_tx', 1) }
- ${ peach.companion.within('sample_rate', 1) }
- ${ peach.companion.check('all(delay >= 0 for delay in delay_samples)',
    'One of the Delays is negative; count them from the earliest user.') }
- ${ peach.companion.check('all(linewidth >= 0 for linewidth in linewidths_hz)',
    'One of the Linewidths is negative; set it to 0 or more.') }
- ${ peach.companion.within('seed', 0) }
- ${ peach.companion.for_each_user('carrier_offsets_hz', 'clock_errors_ppm', 'delay_samples', 'linewidths_hz', 'powers_db') }

# The lists stand in parentheses, because GRC accepts 1, 2, 3 and writes it out as it is.
templates:
    imports: from gnuradio import peach
    make: peach.user_impairments(n_tx=${n_tx}, sample_rate=${sample_rate}, carrier_offsets_hz=(${carrier_offsets_hz}), clock_errors_ppm=(${clock_errors_ppm}), delay_samples=(${delay_samples}), linewidths_hz=(${linewidths_hz}), powers_db=(${powers_db}), seed=${seed})

documentation: |
    Gives each user its own oscillator, sample clock, timing and power. It goes before a channel.

    Input in: what the users send.
    Output out: the same on the receiver's clock. Tags follow the fastest user's clock, and are not delayed.

    Users: how many send.
    Sample Rate: the nominal one, which turns Hz into cycles a sample.
    Seed: the same seed gives the same phase noise.

    Each list has one value for all users or one for each:
    Carrier Offsets: up to half the sample rate either way.
    Clock Errors: a fast clock, above 0, makes the frames shorter. Users with different clocks drift apart, and at 65536 samples the stream ends with a warning. Use the Cell Channel with clock errors: the others count frames of a fixed length.
    Delays: from 0 up, and not necessarily whole.
    Linewidths: the full 3 dB width of the oscillator's Wiener phase noise.
    Powers: the gain of each user.

    With a clock error or a fractional delay, a finite stream loses its last 8 samples or so. Nothing changes while running.

file_format: 1
