"""`make validate`: print the tables of docs/validation.md.

Each module here with a `TITLE` and a `rows()` is a topic. Name topics to run only those;
`--write` puts their tables into the document. It fails on a missed target that the document does
not already show as missed.
"""

import argparse
import importlib
import pkgutil
import re
import sys

from tests import validation
from tests.support import DATA, ROOT

HEAD = "| Check | Data | Published | As published | labctl default | Target | Met |\n" + "|---" * 7
DOCUMENT = ROOT / "docs" / "validation.md"


def render(title, rows):
    lines = [f"## {title}\n", HEAD + "|"]
    for row in rows:
        met = {True: "yes", False: "**no**", None: ""}[row.met]
        cells = (row.check, row.data, row.published, row.as_published, row.default, row.target, met)
        lines.append("| " + " | ".join(cells) + " |")
    return "\n".join(lines) + "\n"


def write(title, table):
    text = DOCUMENT.read_text(encoding="utf-8")
    section = re.compile(rf"^## {re.escape(title)}\n\n(\|.*\n)+", re.MULTILINE)
    text = section.sub(lambda _: table, text) if section.search(text) else f"{text}\n{table}"
    DOCUMENT.write_text(text, encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    names = [found.name for found in pkgutil.iter_modules(validation.__path__)]
    missed, admitted = [], DOCUMENT.read_text(encoding="utf-8").splitlines()
    for name in arguments.topics or [name for name in names if not name.startswith("_")]:
        topic = importlib.import_module(f"tests.validation.{name}")
        if not hasattr(topic, "rows"):
            continue
        if getattr(topic, "NEEDS_DATA", True) and not DATA.exists():
            print(f"Skipped {name}: set LABCTL_DATA to the folder of real measurements.\n")
            continue
        rows = list(topic.rows())
        missed += [row for row in rows if row.met is not None and not row.met]
        table = render(topic.TITLE, rows)
        print(table, flush=True)
        if arguments.write:
            write(topic.TITLE, table)
    known = {tuple(line.split(" | ")[:2]) for line in admitted if line.endswith("**no** |")}
    new = [row for row in missed if (f"| {row.check}", row.data) not in known]
    print(f"{len(missed)} targets missed, {len(new)} of them newly.")
    return 1 if new else 0


sys.exit(main())
