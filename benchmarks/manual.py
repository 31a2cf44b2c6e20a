"""Writing tables and figures into the manual. A table's place is marked by a comment that holds its title."""

import io
import re

from benchmarks.harness import IS_TOY, ROOT


def save_figure(figure, name, dpi):
    figure.savefig(io.BytesIO() if IS_TOY else ROOT / "docs" / "figures" / name, dpi=dpi)


def rounded(value):
    """To three digits, which is as many as the noise allows."""
    if not isinstance(value, float):
        return str(value)
    if abs(value) >= 999.5:
        return f"{float(f'{value:.3g}'):,.0f}"
    return f"{value:.3g}"


def columns_of(rows):
    return list(dict.fromkeys(name for row in rows for name in row))


def markdown(rows):
    """A table with a line for each dictionary."""
    columns = columns_of(rows)
    lines = [columns, ["---"] * len(columns)]
    lines += [[rounded(row.get(name, "")) for name in columns] for row in rows]
    return "".join("| " + " | ".join(line) + " |\n" for line in lines)


def _find(title):
    """The page that has this table, and the match of its lines."""
    pattern = re.compile(rf"<!-- {re.escape(title)} -->\n\n(?P<table>(\|.*\n)+)")
    for page in (ROOT / "docs").glob("*.md"):
        match = pattern.search(page.read_text("utf-8"))
        if match:
            return page, match
    raise LookupError(f"no page of the manual has a table under <!-- {title} -->")


def write_table(title, rows):
    page, match = _find(title)
    before, after = match.string[: match.start("table")], match.string[match.end("table") :]
    page.write_text(before + markdown(rows) + after, "utf-8")


def check_table(title, rows):
    """Raise unless there are rows, and the manual's table has all their columns."""
    _, match = _find(title)
    published = [cell.strip() for cell in match["table"].splitlines()[0].split("|")]
    missing = [name for name in columns_of(rows) if name not in published]
    if missing or not rows:
        raise ValueError(f"the table {title!r} has {len(rows)} rows, and the manual lacks its columns {missing}")
