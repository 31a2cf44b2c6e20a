"""Make a notebook of each analysis's page, run it, and keep its figures for the page: `python -m docs.analyses`."""

import base64
import re
import sys
from pathlib import Path

DOCS = Path(__file__).parent
KERNEL_FILE = re.compile(r"[^\s\"]*ipykernel_\d+/\d+\.py:\d+: ")  # the temporary path that starts a warning
NOTEBOOKS = {"survey": "4_survey_index.ipynb", "prevalence": "5_prevalence_map.ipynb"}


def cells(page):
    """The page's prose and code in turn, without its figures. No value is echoed."""
    parts = re.split(r"^```python\n(.*?)^```\n", (DOCS / f"{page}.md").read_text("utf-8"), flags=re.M | re.S)
    for number, text in enumerate(parts):
        if number % 2:
            yield (
                "code",
                text.strip() + "\nplt.show()" * ("plot" in text.replace("pyplot", "").replace("matplotlib", "")),
            )
        elif text := re.sub(r"^!\[.*\n", "", text, flags=re.M).strip():
            yield "markdown", text


def main(pages):
    import nbclient
    from nbformat import v4, write

    for page in pages:
        notebook = v4.new_notebook(cells=[getattr(v4, f"new_{kind}_cell")(text) for kind, text in cells(page)])
        notebook.metadata.kernelspec = {"display_name": "Python 3", "language": "python", "name": "python3"}
        nbclient.NotebookClient(notebook, timeout=None, record_timing=False).execute()
        for output in (output for cell in notebook.cells for output in cell.get("outputs", []) if "text" in output):
            output.text = KERNEL_FILE.sub("", output.text)
        write(notebook, DOCS.parent / "notebooks" / NOTEBOOKS[page])
        outputs = [each.get("data", {}) for cell in notebook.cells for each in cell.get("outputs", [])]
        for number, image in enumerate((each["image/png"] for each in outputs if "image/png" in each), 1):
            (DOCS / "figures" / f"{page}_{number}.png").write_bytes(base64.b64decode(image))


if __name__ == "__main__":
    main(sys.argv[1:] or NOTEBOOKS)
