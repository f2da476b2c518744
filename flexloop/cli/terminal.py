"""All that the commands print. Names from users' files stay text, and cannot steer the terminal."""

import sys
from typing import Any

from rich.console import Console
from rich.text import Text

from flexloop.wording import printable


class Terminal(Console):
    def __init__(self, *, stderr: bool = False, soft_wrap: bool = False) -> None:
        super().__init__(stderr=stderr, soft_wrap=soft_wrap, markup=False, highlight=False, emoji=False)

    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(printable(text), **options)


def say(*lines: object, error: bool = False) -> None:
    for line in lines:
        print(printable(str(line)), file=sys.stderr if error else sys.stdout, flush=True)
