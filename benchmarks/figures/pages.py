"""A figure stands in a page between <!-- figure NAME --> and <!-- end -->, which no reader sees."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"
FIGURE = re.compile(r"(<!-- figure (\S+) -->).*?(<!-- end -->)", re.DOTALL)


def table(head, rows):
    lines = ["| " + " | ".join(map(str, cells)) + " |" for cells in (head, *rows)]
    return "\n\n" + "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]]) + "\n\n"


def write(figures, root=ROOT):
    placed = set()

    def renewed(found):
        placed.add(found[2])
        return found[1] + figures[found[2]] + found[3] if found[2] in figures else found[0]

    for page in (root / "README.md", *(root / "docs").rglob("*.md")):
        if (text := FIGURE.sub(renewed, old := page.read_text(encoding="utf-8"))) != old:
            page.write_text(text, encoding="utf-8")
    for name, text in figures.items():
        print(f"{name}: {text.strip()}\n", flush=True)
    if homeless := figures.keys() - placed:
        raise LookupError(f"No page has a place for {', '.join(sorted(homeless))}.")
