"""Drives a Qt flowgraph as a user would. It runs in a process of its own, beside the generated script."""

import gc
import time
from importlib import import_module

from PyQt5 import Qt

SCREEN = (1366, 768)
_FRAME_AND_PANEL = 70  # pixels of the screen's height that a desktop takes


class Window:
    def __init__(self, name):
        self.application = Qt.QApplication([])
        self.top = getattr(import_module(name), name)()
        getattr(import_module(name), "snippets_main_after_init", lambda _: None)(self.top)
        self.top.start()
        self.top.show()

    def wait_for(self, condition, timeout=60):
        deadline = time.monotonic() + timeout
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            self.application.processEvents()
            time.sleep(0.01)

    def slide(self, name, value):
        getattr(self.top, f"_{name}_win").findChild(Qt.QDoubleSpinBox).setValue(value)
        assert getattr(self.top, name) == value

    def click(self, label):
        (button,) = (each for each in self.top.findChildren(Qt.QAbstractButton) if each.text() == label)
        button.click()

    def state(self):
        return self.top.display.qwidget()._snapshot()

    def after(self, frames):
        """The Receiver Display's state, so many frames from now."""
        target = self.state().frames + frames
        self.wait_for(lambda: self.state().frames >= target)
        return self.state()

    def texts(self):
        """All that the Receiver Display has written."""
        items = self.top.display.qwidget().scene().items()
        return "\n".join(item.toPlainText() for item in items if isinstance(item, Qt.QGraphicsTextItem))

    def fits_the_screen(self):
        """Whether it does, with no need to scroll."""
        scroll, size = self.top.top_scroll, self.top.size()
        scrolls = scroll.horizontalScrollBar().maximum() or scroll.verticalScrollBar().maximum()
        return not scrolls and size.width() <= SCREEN[0] and size.height() <= SCREEN[1] - _FRAME_AND_PANEL

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.top.stop()
        self.top.wait()
        # At exit Qt frees the plots first, and the destructors of GNU Radio 3.10.5's sinks then read them,
        # which now and then crashes. Frozen objects are not collected, so those destructors never run.
        gc.freeze()
