id: peach_downlink_display
label: Downlink Display
category: '[PEACH]/8 Form Beams'
flags: [python, need_qt_gui]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_frame_0
-   id: n_rx
    label: Antennas
    dtype: int
    default: peach_link_0.n_rx
-   id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    default: ''
    hide: part

inputs:
-   label: tx
    domain: stream
    dtype: complex
    vlen: ${ n_rx }
-   label: data
    domain: stream
    dtype: complex
    multiplicity: ${ __import__('gnuradio.peach').peach.companion.ports('frame.n_tx', 'give the frame more users') }

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.check('frame.carriers > 1',
    'The Frame has a single carrier, and this block is for OFDM; set its Kind to OFDM.') }
- ${ peach.companion.within('n_rx', 1) }

templates:
    imports: from gnuradio import peach
    make: |-
        peach.downlink_display(frame=${frame}, n_rx=${n_rx})
        self._${id}_win = self.${id}.qwidget()
        ${gui_hint() % ('self._%s_win' % id)}

documentation: |
    A window on a downlink: each user's constellation, SINR and counts, and the power of its beam over angle. No input waits for another, so a user that misses frames holds nobody up.

    Input tx: what the antennas radiate, with the Precoding Transmitter's tags. The beams are read off its pilots.
    Inputs data0, data1 …: the data of each user's receiver, with its tags.

    Frame: the id of the Precoding Transmitter's Frame variable.
    Antennas: how many the array has. Angles are those of a linear array at half a wavelength.
    GUI Hint: its place in the window, as for the QT GUI blocks.

file_format: 1
