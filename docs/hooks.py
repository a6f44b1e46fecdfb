"""MkDocs hooks that make the API reference's entries and the tutorial's notebook."""

import re
from pathlib import Path
from typing import Any

import jupytext

import torchnodev

_PLACEHOLDER = "<!-- docs/hooks.py puts the entries here. -->"
# The reference's sections, by the folder that defines a name. Other folders go into the last.
_SECTIONS = {
    "search": "Verifying",
    "arithmetic": "Sets of inputs",
    "properties": "Properties",
    "results": "Results",
    "nn": "Models",
    "training": "Training",
    "errors": "Errors",
    "": "Other names",
}
_OPTIONS = {
    # Users only construct and join properties. Their methods serve the verifier.
    "properties": "members: false",
    # Users only read results, and most of their fields need no docstring.
    "results": "show_if_no_docstring: true, merge_init_into_class: false",
}


def _entry(name: str, options: str) -> str:
    return f"::: torchnodev.{name}\n    options: {{{options}}}"


def api_entries() -> str:
    """A mkdocstrings entry for each public name."""
    sections: dict[str, list[str]] = {folder: [] for folder in _SECTIONS}
    for name in sorted(torchnodev.__all__):
        folder = torchnodev._MODULES[name].partition(".")[0]
        sections.get(folder, sections[""]).append(_entry(name, _OPTIONS.get(folder, "")))
    sections[""].append(_entry("cli.config.problem.load_problem", "show_root_full_path: true"))
    return "\n\n".join(
        "\n\n".join([f"## {_SECTIONS[folder]}", *entries]) for folder, entries in sections.items()
    )


def on_page_markdown(markdown: str, **_: Any) -> str:
    # GitHub needs a bar escaped in a table's code, where MkDocs would print the backslash.
    markdown = re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)
    return markdown.replace(_PLACEHOLDER, api_entries())


def on_post_build(config: Any) -> None:
    notebook = jupytext.read(Path(config.docs_dir, "tutorial.md"))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.metadata = {"kernelspec": kernel}
    for cell in notebook.cells:
        if cell.cell_type == "markdown":  # The notebook lies beside the built pages.
            cell.source = cell.source.replace(".md)", ".html)").replace(".md#", ".html#")
    jupytext.write(notebook, Path(config.site_dir, "tutorial.ipynb"))
