id: peach_frame
label: Frame
category: '[PEACH]/2 Describe the Signal'
flags: [show_id, python]

parameters:
-   id: kind
    label: Kind
    dtype: enum
    default: ofdm
    options: [ofdm, single_carrier, file]
    option_labels: [OFDM, Single carrier, From a file]
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
    hide: ${ 'none' if kind != 'file' else 'all' }
-   id: symbols
    label: Data Symbols
    dtype: int
    default: '32'
    hide: ${ 'none' if kind != 'file' else 'all' }
-   id: preamble_length
    label: Preamble Length
    dtype: int
    default: '64'
    hide: ${ 'part' if kind == 'single_carrier' else 'all' }
-   id: fft_size
    label: FFT Size
    dtype: int
    default: '64'
    hide: ${ 'none' if kind == 'ofdm' else 'all' }
-   id: prefix
    label: Cyclic Prefix
    dtype: int
    default: '16'
    hide: ${ 'none' if kind == 'ofdm' else 'all' }
-   id: active
    label: Active Carriers
    dtype: raw
    default: '[*range(-26, 0), *range(1, 27)]'
    hide: ${ 'part' if kind == 'ofdm' else 'all' }
-   id: pilot_tones
    label: Pilot Tones
    dtype: raw
    default: '[-21, -7, 7, 21]'
    hide: ${ 'part' if kind == 'ofdm' else 'all' }
-   id: training_period
    label: Training Period
    dtype: int
    default: '0'
    hide: ${ 'part' if kind == 'ofdm' else 'all' }
-   id: modulation
    label: Modulation
    dtype: enum
    default: any
    options: [any, bpsk, qpsk, 8psk, 16qam, 64qam, 256qam]
    option_labels: [Not stated, BPSK, QPSK, 8-PSK, 16-QAM, 64-QAM, 256-QAM]
    hide: ${ 'part' if kind != 'file' else 'all' }
-   id: code_rate
    label: Code Rate
    dtype: real
    default: '0'
    hide: ${ 'all' if kind == 'file' else 'none' if code_rate else 'part' }
-   id: silence
    label: Silence
    dtype: int
    default: '0'
    hide: ${ 'part' if kind != 'file' else 'all' }
-   id: file
    label: File
    dtype: file_open
    default: renew
    hide: ${ 'none' if kind == 'file' else 'all' }
-   id: save_to
    label: Save To
    dtype: file_save
    default: ''
    hide: part

value: ${ peach.companion.value(peach.variable.build_frame, locals()) }

asserts:
- ${ peach.companion.unused('link') }

templates:
    imports: from gnuradio import peach
    var_make: |-
        self.${id} = ${id} = peach.variable.saved(peach.variable.build_frame({
            'kind': '${kind}', 'link': ${None if kind == 'file' else link}, 'symbols': ${symbols},
            'preamble_length': ${preamble_length}, 'fft_size': ${fft_size}, 'prefix': ${prefix},
            'active': ${active}, 'pilot_tones': ${pilot_tones}, 'silence': ${silence},
            'file': ${file}, 'training_period': ${training_period}, 'modulation': '${modulation}',
            'code_rate': ${code_rate},
        }), ${save_to})

documentation: |
    The layout of a frame on the air: a preamble, the Link's pilots, data and silence. Transmitter and receiver blocks name this variable. It cannot change while running.

    Kind: OFDM, single carrier at one sample a symbol, or a layout from a File.
    Link: gives the pilots, and so the number of users.
    Data Symbols: in a frame; for OFDM, whole OFDM symbols. With 0 the frame is pilots only, for sounding.
    Preamble Length: in samples. Longer finds weaker frames. Beyond 320, the range of carrier offsets shrinks.
    FFT Size: the samples of an OFDM symbol, without its prefix.
    Cyclic Prefix: in samples. Echoes must be shorter.
    Active Carriers: the carriers in use, in ascending order, with 0 at the centre.
    Pilot Tones: the active carriers that hold a known value in each data symbol, for phase tracking.
    Training Period: for moving users, send the training again after every so many OFDM data symbols, and at the end. With 0 it comes once.
    Modulation: of the data. If it is stated, a user counts as decoded only if its symbols fit it.
    Code Rate: above 0, each user sends an LDPC-coded block in each frame, for the Packet Transmitter and Receiver. It needs a Modulation.
    Silence: samples after each frame.
    File: a frame file, or the built-in name renew, wifi or gnuradio.
    Save To: write the frame to this file when the flowgraph starts, for gr-peach receive --frame.

file_format: 1
