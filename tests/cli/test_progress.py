import io
import threading

from trihybrid_torch.cli import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        if "Solving" in text:
            self.drawn.set()
        return super().write(text)


def test_the_bar_stays_away_from_short_work_and_appears_unprompted_on_long_work(monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 3600)
    with progress.progress_bar("Solving") as advance:
        advance(1.0)
    assert not terminal.drawn.is_set()

    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    with progress.progress_bar("Solving"):
        assert terminal.drawn.wait(30)
