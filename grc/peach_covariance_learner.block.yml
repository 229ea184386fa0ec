id: peach_covariance_learner
label: Covariance Learner
category: '[PEACH]/6 Compare Estimators'
flags: [python]

parameters:
-   id: link
    label: Link
    dtype: raw
    default: peach_link_0
-   id: structure
    label: Structure
    dtype: string
    default: auto
    options: [auto, diagonal, shrinkage, kronecker, toeplitz, per_user]
    option_labels: [Auto, Diagonal, Shrinkage, Kronecker, 'Kronecker, Toeplitz', Per user]
-   id: window
    label: Window
    dtype: int
    default: '500'
-   id: period
    label: Period
    dtype: int
    default: '50'
-   id: fading
    label: Fading Window
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part
-   id: learn_noise
    label: Learn Noise
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
-   id: check
    label: Check Each Frame
    dtype: bool
    default: 'True'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part
-   id: silent_period
    label: Frames per Silence
    category: '[PEACH]/6 Compare Estimators'
    dtype: int
    default: '1'
    hide: part
-   id: stride
    label: Stride
    category: '[PEACH]/6 Compare Estimators'
    dtype: int
    default: '1'
    hide: part
-   id: file
    label: Save To
    dtype: file_save
    default: ''
    hide: ${ 'none' if file else 'part' }
-   id: background
    label: Fit in Background
    category: '[PEACH]/6 Compare Estimators'
    dtype: bool
    default: 'False'
    options: ['False', 'True']
    option_labels: ['No', 'Yes']
    hide: part

inputs:
-   label: Y
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_pilots }
-   label: silence
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_pilots }
    optional: true

outputs:
-   label: Y
    domain: stream
    dtype: complex
    vlen: ${ link.n_rx * link.n_pilots }
    optional: true
-   id: link
    domain: message
    optional: true

asserts:
- ${ peach.companion.within('window', 8) }
- ${ peach.companion.within('period', 1) }
- ${ peach.companion.within('silent_period', 1) }
- ${ peach.companion.within('stride', 1) }
- ${ peach.companion.check('link.n_pilots >= link.n_tx',
    '{link.n_pilots} pilots cannot separate {link.n_tx} users; set the Pilot Length of the Link to {link.n_tx} or more.') }
- ${ peach.companion.listed('structure') }

templates:
    imports: from gnuradio import peach
    make: peach.covariance_learner(link=${link}, structure=${structure}, window=${window}, period=${period}, fading=${fading}, learn_noise=${learn_noise}, silent_period=${silent_period}, stride=${stride},
        file=${file}, background=${background}, check=${check})
    callbacks:
    - set_link(${link})

documentation: |
    Learns the channel's mean and covariance from received pilots, and hands them to estimators. Put it in line before them, so that a run is reproducible, or connect its link message to theirs. Until it has learned something, they give least squares.

    Input Y: vec(Y), one item a frame.
    Input silence (optional): vec(Y) received while our own users send nothing. Only these frames can tell interferers on the same pilots from our channel.
    Output Y (optional): the input, with each new link as a tag named link. A tag restart lists the users that changed in that frame.
    Message link (out): each new link.

    Link: gives the sizes, the pilots and the noise variance. Its channel statistics are not used.
    Structure: what is assumed of the covariance. Auto chooses by cross-validation. Toeplitz is for a uniform linear array, and Per user learns a covariance for each user.
    Window: how many frames to remember. With Fading Window, the time constant in frames.
    Period: frames between links. The first ones come sooner, after 8, 16, 32 … frames.
    Fading Window: weigh older frames less and less, in place of a sharp cut.
    Learn Noise: take each antenna's noise level from spare pilots, from silence or from the tags of a Frame Synchronizer, and not from the Link.
    Check Each Frame: when a user joins or moves, or the antennas change, learning restarts for that user at that frame. Estimators check the links too. A Function Probe can call restarts.
    Frames per Silence: how many frames of Y go with one silent frame.
    Stride: learn from only one frame in this many. After an OFDM demodulator use the number of carriers less 1, so that each OFDM frame gives one sample.
    Save To: a .npz file that keeps the latest statistics, for the Link variable's Saved statistics.
    Fit in Background: never hold up a live stream. The frame at which a link arrives then varies from run to run.

file_format: 1
