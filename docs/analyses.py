"""Run the tutorials and the gallery on the real data: `python -m docs.analyses [PAGE ...]`.

A page's prose and code are the only source. From them this makes its notebook, runs that, and puts what was printed
and drawn back on the page.
"""

import base64
import os
import re
import sys
from pathlib import Path

DOCS = Path(__file__).parent
TUTORIALS = {"survey": "4_survey_index", "prevalence": "5_prevalence_map"}
GALLERY = [f"gallery/{path.stem}" for path in sorted(DOCS.glob("gallery/*.md")) if path.stem != "index"]
PAGES = [*TUTORIALS, *GALLERY]

EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?P<printed>\n```text\n.*?^```\n)?", re.M | re.S)
FIGURE = re.compile(r"^!\[.*\n", re.M)
LINK_TO_PAGE = re.compile(r"\]\((?P<target>[\w./]+\.md)")
DRAWS = re.compile(r"plot_\w+\(|subplots\(")
WARNING = re.compile(r"(?<!Tqdm)Warning: ")  # tqdm's is only about Jupyter's widgets


def notebook_path(page):
    return DOCS.parent / "notebooks" / f"{TUTORIALS.get(page, page)}.ipynb"


def _prose_cells(page, text):
    """The text as a cell, if any is left without its figures. Links to other pages start from the notebook's folder."""
    to_page_folder = Path(os.path.relpath((DOCS / page).parent, notebook_path(page).parent)).as_posix()
    text = LINK_TO_PAGE.sub(rf"]({to_page_folder}/\g<target>", FIGURE.sub("", text)).strip()
    return [("markdown", text)] if text else []


def cells(page):
    """The page's prose and code in turn, as pairs of a cell's type and its text."""
    text = (DOCS / f"{page}.md").read_text("utf-8")
    found_cells = []
    position = 0
    for example in EXAMPLE.finditer(text):
        found_cells += _prose_cells(page, text[position : example.start()])
        code = example["code"].strip()
        if DRAWS.search(code):
            code += "\nplt.show()"
        found_cells.append(("code", code))
        position = example.end()
    return found_cells + _prose_cells(page, text[position:])


def run_notebook(page):
    import nbclient
    from nbformat import v4

    makers = {"markdown": v4.new_markdown_cell, "code": v4.new_code_cell}
    page_cells = [makers[kind](text, id=f"cell-{number}") for number, (kind, text) in enumerate(cells(page))]
    notebook = v4.new_notebook(cells=page_cells)
    notebook.metadata.kernelspec = {"display_name": "Python 3", "language": "python", "name": "python3"}
    client = nbclient.NotebookClient(notebook, timeout=None, record_timing=False, coalesce_streams=True)
    return client.execute()


def _written_to(stream, cell):
    return "".join(output.text for output in cell.outputs if output.get("name") == stream)


def show_printed(page, code_cells):
    """Put what each example printed under it."""
    remaining_cells = iter(code_cells)

    def with_printed(example):
        lines = [line.rstrip() for line in _written_to("stdout", next(remaining_cells)).splitlines()]
        source = f"```python\n{example['code']}```\n"
        if not lines:
            return source
        return source + "\n```text\n" + "\n".join(lines) + "\n```\n"

    path = DOCS / f"{page}.md"
    path.write_text(EXAMPLE.sub(with_printed, path.read_text("utf-8")), "utf-8")


def save_figures(page, code_cells):
    outputs = [output.get("data", {}) for cell in code_cells for output in cell.outputs]
    images = [output["image/png"] for output in outputs if "image/png" in output]
    for number, image in enumerate(images, 1):
        (DOCS / "figures" / f"{Path(page).name}_{number}.png").write_bytes(base64.b64decode(image))


def build(page):
    import nbformat

    notebook = run_notebook(page)
    code_cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    messages = "".join(_written_to("stderr", cell) for cell in code_cells)
    if WARNING.search(messages):
        raise RuntimeError(f"{page} gave a warning:\n{messages}")
    for cell in code_cells:
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]  # PyMC's log
    nbformat.write(notebook, notebook_path(page))
    show_printed(page, code_cells)
    save_figures(page, code_cells)


if __name__ == "__main__":
    if "BLOCKNNGP_DATA" not in os.environ:
        sys.exit("Set BLOCKNNGP_DATA to the folder of real data that docs/data.md describes.")
    for name in sys.argv[1:] or PAGES:
        build(name)
