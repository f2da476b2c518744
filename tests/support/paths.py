"""Where the checkout's files are."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
DOCS, EXAMPLES, DATA = ROOT / "docs", ROOT / "examples", ROOT / "tests" / "data"
FORMAT_1 = DATA / "format-1"
