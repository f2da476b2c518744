"""A run's report.html.

Internal: nothing here is part of the public interface.
"""

from pathlib import Path

from flexloop.results.folder import Run
from flexloop.results.report.page import render, write_page

__all__: list[str] = []

_BODY = """<section><table>
{% for key, value in summary.items() %}<tr><td>{{ key }}<td>{{ value }}{% endfor %}
</table></section>"""


def write_report(run: Run) -> Path:
    """Writes report.html into the run's folder, from nothing but that folder."""
    return write_page(run.path / "report.html", run.path.name, render(_BODY, summary=run.summary))
