"""The notebooks run, and so does the Python in the README and the docs."""

import re

import nbclient
import nbformat
import pytest
from support.environment import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run(notebook, folder):
    """Execute in a fresh kernel, and give all that it showed."""
    resources = {"metadata": {"path": str(folder)}}
    nbclient.NotebookClient(notebook, timeout=900, resources=resources).execute()
    for report in folder.glob("*.html"):
        assert "This section failed" not in report.read_text("utf-8")
    return str([cell.get("outputs") for cell in notebook.cells])


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs(path, tmp_path):
    shown = run(nbformat.read(path, as_version=4), tmp_path)
    assert "image/png" in shown
    assert "Do not rely" not in shown


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(code, PAGES)), ids=lambda page: page.stem)
def test_page_runs(page, tmp_path):
    cells = [nbformat.v4.new_code_cell(block) for block in code(page)]
    assert "Do not rely" not in run(nbformat.v4.new_notebook(cells=cells), tmp_path)


def test_links_lead_somewhere():
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
