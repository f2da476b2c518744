"""A report, read without a browser."""

import functools
import html
import json
import re

from flexloop.results.report import write_report


class Page:
    def __init__(self, path):
        source = path.read_text(encoding="utf-8")
        self.size = path.stat().st_size
        self.body = source[source.index("<main>") : source.index("</main>")].partition("</noscript>")[2]
        self.text = words(self.body)
        self.headline = words(re.search("<h1.*?</h1>", self.body)[0])
        self.data = json.loads(re.search('<script id="content".*?>(.*?)</script>', source)[1])["data"]

    def rows(self, table):
        rows = self.body.partition(f'<table id="{table}">')[2].partition("</table>")[0].split("<tr>")[2:]
        cells = [[words(cell) for cell in re.split("<td.*?>", row)[1:]] for row in rows]
        return {first: others for first, *others in cells}

    def frames(self, dso):
        return next(one["frames"] for one in self.data["regions"]["dsos"] if one["name"] == dso)


def words(markup):
    return " ".join(html.unescape(re.sub("<.*?>", " ", markup)).split())


@functools.cache
def report(run):
    return Page(write_report(run))
