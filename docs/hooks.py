"""MkDocs hooks: add the README, the examples and the API reference, and render the formulas."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import nrcmodel
from nrcmodel import estimators, plots

ROOT = Path(__file__).parent.parent


def reference() -> str:
    modules = (nrcmodel, estimators, plots)
    names = [f"::: {module.__name__}.{name}" for module in modules for name in module.__all__]
    return "\n\n".join(["# API reference", *names])


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "examples/README.md": (ROOT / "examples/README.md").read_text("utf-8"),
        "reference.md": reference(),
    }
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text.replace("](../docs/", "](../")))
    for script in (ROOT / "examples").rglob("*.py"):
        name = script.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(script)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Formulas become MathML, so that the site needs no script from elsewhere."""
    return re.sub(
        r"^\$\$(.*?)\$\$$",
        lambda formula: f"<div>{convert(formula[1], display='block')}</div>",
        markdown.replace("](../examples/", "](examples/"),
        flags=re.MULTILINE | re.DOTALL,
    )
