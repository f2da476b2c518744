"""The sequence numbers under which a question goes out. `last` is the highest one used so far."""


class Numbering:
    """For agents: each question has the next number, and keeps it when it is repeated."""

    def question(self, last: int) -> list[int]:
        return [last + 1]

    def repeat(self, last: int) -> list[int]:
        return [last]

    def farewell(self, last: int) -> list[int]:
        return [last + 1]

    def confirm(self) -> None:
        """A question has been answered."""


class SampleNumbering(Numbering):
    """For devices, which may be behind a VILLASnode that remembers an earlier run.

    The node drops a sample whose number does not rise, unless it is a 0 after another number: then it starts afresh.
    A device that repeats the 0 does the same for the way back. So a run opens with 0, and until an answer shows that
    both ways are open, each frame has a copy numbered 0 before it. A repeat gets a new number, or it would be dropped.

    A free-running device's frames do not show what it has received. It gets the 0 before its 1st, 2nd, 4th, 8th...
    setpoint, and before each repeat and the last one.
    """

    def __init__(self, *, free_running: bool) -> None:
        self._free_running = free_running
        self._questions = 0
        self._open = self._after_zero = False

    def question(self, last: int) -> list[int]:
        self._questions += 1
        if self._free_running and self._questions.bit_count() > 1:
            return [last + 1]
        if self._questions == 1 and not self._free_running:
            self._after_zero = True
            return [0]
        return self.repeat(last)

    def repeat(self, last: int) -> list[int]:
        after_zero, self._after_zero = self._after_zero, False
        if self._open:
            return [last + 1]
        return [last + 1, 0, last + 2] if after_zero else [0, last + 1]

    def farewell(self, last: int) -> list[int]:
        return self.repeat(last)

    def confirm(self) -> None:
        self._open = not self._free_running
