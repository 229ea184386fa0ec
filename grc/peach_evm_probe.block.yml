id: peach_evm_probe
label: EVM Probe
category: '[PEACH]/7 Measure Errors'
flags: [python]

parameters:
-   id: n_tx
    label: Tx Antennas
    dtype: int
    default: peach_link_0.n_tx
-   id: modulation
    label: Modulation
    dtype: string
    default: qpsk
    options: [bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
    option_labels: [BPSK, QPSK, 8-PSK, 16-QAM, 64-QAM, 256-QAM]
-   id: window
    label: Window
    dtype: int
    default: '0'

inputs:
-   label: symbols
    domain: stream
    dtype: complex
    vlen: ${ n_tx }
-   label: sent
    domain: stream
    dtype: complex
    vlen: ${ n_tx }
    optional: true

outputs:
-   label: dB
    domain: stream
    dtype: float
    vlen: ${ n_tx }
    optional: true

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_tx', 1) }
- ${ peach.companion.within('window', 0) }
- ${ peach.companion.listed('modulation') }

templates:
    imports: from gnuradio import peach
    make: peach.evm_probe(n_tx=${n_tx}, modulation=${modulation}, window=${window})

documentation: |
    Measures each user's error vector magnitude and symbol errors. A Function Probe can call evm_db, symbol_error_rate, symbols and bad_symbols.

    Input symbols: one for each user. NaN and Inf are counted and left out.
    Input sent (optional): what was sent. Without it the EVM is taken against the nearest point, and no errors are counted.
    Output dB (optional): the running EVM of each user in dB.

    Tx Antennas: the number of users.
    Modulation: a unit-power constellation of peach_mimo.constellation.
    Window: how many of the latest symbols to average, or 0 for all.

file_format: 1
