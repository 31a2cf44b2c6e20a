"""Measure the manual's tables: `python -m benchmarks [NAME ...]`, where a name is a module's or a table's.

Without names it measures every table that the present code has not yet been measured for, so a run that was stopped
goes on where it left off.
"""

import hashlib
import importlib
import sys

from benchmarks import MODULES, manual
from benchmarks.harness import IS_TOY, ROOT, timed


def marker_of(title):
    """A file that exists once this table has been measured for the present package."""
    sources = b"".join(path.read_bytes() for path in sorted(ROOT.glob("pymc_blocknngp/**/*.py")))
    return ROOT / "build" / "benchmarks" / hashlib.sha256(sources + title.encode()).hexdigest()[:16]


def measure(title, make_rows):
    seconds, rows = timed(lambda: list(make_rows()))
    print(f"\n### {title} ({seconds:.0f} s)\n\n{manual.markdown(rows)}", flush=True)
    if IS_TOY:
        manual.check_table(title, rows)
        return
    manual.write_table(title, rows)
    marker_of(title).parent.mkdir(parents=True, exist_ok=True)
    marker_of(title).touch()


def main(names):
    tables = {module: importlib.import_module(f"benchmarks.{module}").TABLES for module in MODULES}
    by_title = {title: make_rows for of_module in tables.values() for title, make_rows in of_module.items()}
    titles = [title for name in names for title in tables.get(name, [name])]
    unknown = [title for title in titles if title not in by_title]
    if unknown:
        sys.exit(f"There is no benchmark {unknown[0]!r}. The modules are {', '.join(MODULES)}.")
    if not names:
        titles = [title for title in by_title if IS_TOY or not marker_of(title).exists()]
    for title in titles:
        measure(title, by_title[title])


main(sys.argv[1:])
