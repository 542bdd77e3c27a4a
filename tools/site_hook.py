"""MkDocs hook: lists the model pages, and writes the API reference from the public interface."""

import inspect
import sys
from pathlib import Path

from mkdocs.structure.files import File

import riskzoo as rz

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.interface import exported, members, page_name, results

FAMILIES = {
    "tail": "Tail risk",
    "credit": "Credit",
    "selection": "Variable selection",
    "semiparametric": "Learned curves",
    "series": "Time series",
    "markets": "Markets",
    "functional": "Curves and images",
    "panel": "Panels",
}
MODELS = rz.catalog()["family"]


def on_config(config):
    sections = {title: pages for entry in config.nav for title, pages in entry.items()}
    for title, folder in (("Models", "models"), ("Reference", "reference")):
        for family, heading in FAMILIES.items():
            names = MODELS.index[family == MODELS]
            sections[title].append({heading: [f"{folder}/{page_name(x)}.md" for x in names]})


def on_files(files, config):
    names = {name: x for name, x in exported().items() if name[3:] not in MODELS}
    shared = results([x if callable(x) else type(x) for x in names.values()])
    pages = {"index": ["# Shared by all models"]}
    for name, value in names.items():
        if inspect.isfunction(value):
            pages["index"].append(_entry(value, name))
    pages["index"] += map(_entry, shared)
    for name in MODELS.index:
        own = [cls for cls in results([getattr(rz, name)]) if cls not in shared]
        intro = f"See also [its page](../models/{page_name(name)}.md), and [`Fit`](index.md)."
        pages[page_name(name)] = [f"# {name}", intro, *map(_entry, own)]
    for name, parts in pages.items():
        files.append(File.generated(config, f"reference/{name}.md", content="\n\n".join(parts)))


def _entry(value, heading=""):
    shown = []
    if inspect.isclass(value):  # What all models or fits share stands once, on the first page.
        common = {rz.Model, rz.Fit} - {value}
        shown = [name for name, (_, base) in members(value).items() if base not in common]
        shown = [name for name in shown if name != "about" or value is rz.Model]
    options = {"heading": heading, "toc_label": heading, "members": shown}
    return f"::: {value.__module__}.{value.__qualname__}\n    options: {options}"
