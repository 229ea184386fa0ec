id: peach_link
label: Link
category: '[PEACH]/2 Describe the Signal'
flags: [show_id, python]

parameters:
-   id: model
    label: Model
    dtype: enum
    default: paper
    options: [paper, scattering, cell, uncorrelated, measured, covariance, saved, expression]
    option_labels: [The paper's (exponential), Local scattering, Cell, Uncorrelated, Measured snapshots, Covariance file, Saved statistics, Python expression]
-   id: n_rx
    label: Rx Antennas
    dtype: int
    default: '32'
    hide: ${ 'none' if model in ('paper', 'scattering', 'cell', 'uncorrelated', 'covariance') else 'all' }
-   id: n_tx
    label: Tx Antennas
    dtype: int
    default: '4'
    hide: ${ 'none' if model in ('paper', 'scattering', 'cell', 'uncorrelated', 'covariance') else 'all' }
-   id: snr_db
    label: SNR (dB)
    dtype: real
    default: '5'
    hide: ${ 'none' if model not in ('expression', 'saved') else 'all' }
-   id: contamination
    label: Contamination
    dtype: real
    default: '0'
    hide: ${ 'none' if model not in ('expression', 'saved') else 'all' }
-   id: data_length
    label: Data Length
    dtype: int
    default: '16'
    hide: ${ 'part' if data_length == 16 else 'none' }
-   id: pilots
    label: Pilots
    dtype: enum
    default: identity
    options: [identity, dft, zadoff_chu, custom]
    option_labels: [Identity, DFT, Zadoff-Chu, Custom]
    hide: ${ 'none' if model not in ('expression', 'saved') else 'all' }
-   id: n_pilots
    label: Pilot Length
    dtype: int
    default: '0'
    hide: ${ 'part' if model not in ('expression', 'saved') and pilots != 'custom' else 'all' }
-   id: pilot_power
    label: Pilot Power
    dtype: real
    default: '1'
    hide: ${ 'part' if model not in ('expression', 'saved') and pilots != 'custom' else 'all' }
-   id: pilot_matrix
    label: Pilot Matrix
    dtype: raw
    default: None
    hide: ${ 'none' if model not in ('expression', 'saved') and pilots == 'custom' else 'all' }
-   id: angles_deg
    label: Angles (deg)
    dtype: real_vector
    default: '[30, -20]'
    hide: ${ 'none' if model == 'scattering' else 'all' }
-   id: spread_deg
    label: Spread (deg)
    dtype: real
    default: '10'
    hide: ${ 'none' if model == 'scattering' else 'all' }
-   id: user_angles_deg
    label: User Angles (deg)
    dtype: real_vector
    default: '[]'
    hide: ${ 'none' if model == 'cell' else 'all' }
-   id: user_spreads_deg
    label: User Spreads (deg)
    dtype: real_vector
    default: '[5]'
    hide: ${ 'none' if model == 'cell' else 'all' }
-   id: user_powers_db
    label: User Powers (dB)
    dtype: real_vector
    default: '[0]'
    hide: ${ 'none' if model == 'cell' else 'all' }
-   id: interferer_angles_deg
    label: Interferer Angles (deg)
    dtype: real_vector
    default: '[]'
    hide: ${ 'part' if model == 'cell' else 'all' }
-   id: distribution
    label: Distribution
    dtype: enum
    default: gaussian
    options: [gaussian, uniform, laplace]
    option_labels: [Gaussian, Uniform, Laplace]
    hide: ${ 'part' if model in ('scattering', 'cell') else 'all' }
-   id: file
    label: File
    dtype: file_open
    default: ''
    hide: ${ 'none' if model in ('measured', 'covariance', 'saved') else 'all' }
-   id: variable
    label: Variable
    dtype: string
    default: ''
    hide: ${ 'part' if model in ('measured', 'covariance') else 'all' }
-   id: axes
    label: Axes
    dtype: string
    default: ''
    hide: ${ 'part' if model == 'measured' else 'all' }
-   id: rows
    label: Rows
    dtype: enum
    default: all
    options: [all, even, odd]
    option_labels: [All, Even, Odd]
    hide: ${ 'none' if model == 'measured' else 'all' }
-   id: expression
    label: Expression
    dtype: raw
    default: None
    hide: ${ 'none' if model == 'expression' else 'all' }
-   id: check
    label: Check Each Frame
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: ${ 'none' if model == 'saved' else 'all' if model == 'expression' else 'part' }

value: ${ peach.companion.value(peach.variable.build, locals()) }

templates:
    imports: |-
        from gnuradio import peach
        import peach_mimo
    var_make: |-
        self.${id} = ${id} = peach.variable.build({
            'model': '${model}', 'n_rx': ${n_rx}, 'n_tx': ${n_tx},
            'snr_db': ${snr_db}, 'contamination': ${contamination}, 'pilots': '${pilots}',
            'n_pilots': ${n_pilots}, 'pilot_power': ${pilot_power}, 'pilot_matrix': ${pilot_matrix},
            'angles_deg': ${angles_deg}, 'spread_deg': ${spread_deg}, 'distribution': '${distribution}',
            'file': ${file}, 'variable': ${variable}, 'axes': ${axes},
            'rows': '${rows}', 'expression': ${expression}, 'check': ${check},
            'user_angles_deg': ${user_angles_deg}, 'user_spreads_deg': ${user_spreads_deg},
            'user_powers_db': ${user_powers_db}, 'interferer_angles_deg': ${interferer_angles_deg},
            'data_length': ${data_length},
        })
    callbacks:
    - |-
        self.set_${id}(peach.variable.build({
            'model': '${model}', 'n_rx': ${n_rx}, 'n_tx': ${n_tx},
            'snr_db': ${snr_db}, 'contamination': ${contamination}, 'pilots': '${pilots}',
            'n_pilots': ${n_pilots}, 'pilot_power': ${pilot_power}, 'pilot_matrix': ${pilot_matrix},
            'angles_deg': ${angles_deg}, 'spread_deg': ${spread_deg}, 'distribution': '${distribution}',
            'file': ${file}, 'variable': ${variable}, 'axes': ${axes},
            'rows': '${rows}', 'expression': ${expression}, 'check': ${check},
            'user_angles_deg': ${user_angles_deg}, 'user_spreads_deg': ${user_spreads_deg},
            'user_powers_db': ${user_powers_db}, 'interferer_angles_deg': ${interferer_angles_deg},
            'data_length': ${data_length},
        }))

documentation: |
    Describes the problem once: sizes, pilots, channel statistics, interferers and noise. Other blocks name this variable, and their vector lengths follow it. SNR and contamination can change while running; sizes cannot.

    Model: where the statistics come from.
      The paper's: exponential correlation, and two interfering cells.
      Local scattering: a half-wavelength linear array, with one angle for each cell.
      Cell: local scattering with its own angle, spread and power for each user.
      Uncorrelated: independent unit-variance coefficients. Also the choice when statistics are learned, and only sizes and pilots matter.
      Measured snapshots: the shrinkage covariance of a File of channels.
      Covariance file: a matrix for the receive antennas alone, one such matrix for each user, or a matrix for all of vec(H).
      Saved statistics: a whole link, from the Covariance Learner or peach_mimo.save_link.
      Python expression: any peach_mimo.Link.

    Rx Antennas: how many the array has.
    Tx Antennas: how many send. In an uplink each single-antenna user is one transmit antenna.
    SNR (dB): the mean power of one channel coefficient over the noise variance. It sets the noise. In a Cell it is the SNR of a user whose power is 0 dB.
    Contamination: the power of each interfering cell relative to the own one, linear. Models that name no interferer get one with the own cell's statistics.
    Data Length: data symbols after the pilots, for the Pilot Inserter, the Pilot Extractor, the channels between them and the Combiner. It cannot change while running. Blocks that take a Frame do not use it.
    Pilots: the family of orthogonal pilots, or Custom.
    Pilot Length: symbols of pilots in a frame; 0 is as many as Tx Antennas.
    Pilot Power: of one symbol, summed over the transmit antennas.
    Pilot Matrix: custom pilots, of shape (n_tx, n_pilots).
    Angles (deg): from broadside; the own cell's, and then one for each interfering cell.
    Spread (deg): the standard deviation of the paths' angles.
    User Angles (deg): from broadside; one for each user, or one for all. With none, the users are spread evenly over 120 degrees.
    User Spreads (deg): the standard deviation of a user's angles; one for each user, or one for all.
    User Powers (dB): at one antenna; one for each user, or one for all.
    Interferer Angles (deg): of the user of another cell that shares each pilot. With none, it lies in the same direction.
    Distribution: the shape of the paths' angles around their mean.
    File: of snapshots, a covariance or saved statistics.
    Variable: picks an array in the file. For a raw file it is the shape, such as -1x42.
    Axes: the order of the snapshots' axes, such as rx,tx,frames.
    Rows: which snapshots to use, so that the others can be played.
    Expression: Python that gives a peach_mimo.Link.
    Check Each Frame: for statistics that may be out of date. Estimators then give least squares or better to a user whose frame contradicts them, and tag it mismatch.

file_format: 1
