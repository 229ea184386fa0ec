id: peach_receiver_display
label: Receiver Display
category: '[PEACH]/1 Receive'
flags: [python, need_qt_gui]

parameters:
-   id: frame
    label: Frame
    dtype: raw
    default: peach_nr_frame_0
-   id: n_rx
    label: Rx Antennas
    dtype: int
    default: peach_link_0.n_rx
-   id: sample_rate
    label: Sample Rate
    dtype: real
    default: '0'
    hide: part
-   id: gui_hint
    label: GUI Hint
    dtype: gui_hint
    default: ''
    hide: part

inputs:
-   label: data
    domain: stream
    dtype: complex
    vlen: ${ frame.n_tx }
-   label: H est
    domain: stream
    dtype: complex
    vlen: ${ n_rx * frame.n_tx }
    optional: true
-   id: packets
    domain: message
    optional: true

asserts:
- ${ peach.companion.fit_defaults() }
- ${ peach.companion.within('n_rx', 1) }
- ${ peach.companion.within('sample_rate', 0) }

templates:
    imports: from gnuradio import peach
    make: |-
        peach.receiver_display(frame=${frame}, n_rx=${n_rx}, sample_rate=${sample_rate})
        self._${id}_win = self.${id}.qwidget()
        ${gui_hint() % ('self._%s_win' % id)}

documentation: |
    A window on any of the three receivers: each user's constellation, SINR and counts, and the power of all users over angle and delay. It draws a few times a second, and never holds the stream up. Only the first 16 users get a constellation and counts.

    Input data: the receiver's, with its tags.
    Input H est (optional): the receiver's, for the picture of angle and delay.
    Message packets (optional): connect each of a Packet Receiver's outputs here, to count packets too. Lost ones are the gaps between those that arrived.

    Frame: the id of the receiver's Frame or NR Frame variable.
    Rx Antennas: how many the array has. Angles are those of a linear array at half a wavelength.
    Sample Rate: in Hz, to show delays in microseconds. With 0 they are in samples, unless the frame is NR.
    GUI Hint: its place in the window, as for the QT GUI blocks. The Companion gives all rows of hints the same height, so leave it empty, or let it span several rows, as in 1,0,8,1.

file_format: 1
