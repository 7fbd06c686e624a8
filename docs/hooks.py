"""MkDocs hooks: add the README and the examples to the site, and render the formulas."""

import re
from importlib import import_module
from pathlib import Path
from textwrap import indent
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import nrcmodel
from nrcmodel import estimators, plots

ROOT = Path(__file__).parent.parent
UNSEARCHED = "---\nsearch: { exclude: true }\n---\n"


class ShowDefaults(griffe.Extension):
    """The reference shows the value of a default that is a named constant."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName):
                constants = vars(import_module(func.module.path))
                if isinstance(value := constants.get(parameter.default.name), int | float):
                    parameter.default = repr(value)


def listing(script: str) -> str:
    return f"```python\n{(ROOT / script).read_text('utf-8')}```\n"


def on_files(files: Files, config: Any) -> Files:
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "examples/README.md": (ROOT / "examples/README.md").read_text("utf-8"),
    }
    for path in (ROOT / "examples").rglob("*.py"):
        script = path.relative_to(ROOT).as_posix()
        pages[f"{script}.md"] = f"{UNSEARCHED}# {script}\n\n{listing(script)}"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text.replace("](../docs/", "](../")))
    for path in (ROOT / "examples").glob("*.txt"):  # the scripts' data
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri.endswith(".py.md"):
        return markdown
    if page.file.src_uri == "api.md":
        markdown = with_reference_links(markdown)
    markdown = with_formulas(with_scripts(markdown))
    markdown = re.sub(r"(\]\([\w./]+\.py)\)", r"\1.md)", markdown)  # each script has a page
    return markdown.replace("](../examples/", "](examples/")


def with_reference_links(markdown: str) -> str:
    """Each public name becomes a link to its entry in the reference."""
    paths = {name: f"nrcmodel.Problem.{name}" for name in vars(nrcmodel.Problem)}
    for module in (nrcmodel, estimators, plots):
        paths |= {name: f"{module.__name__}.{name}" for name in module.__all__}
    return re.sub(
        r"`(\w+)`",
        lambda code: f"[{code[0]}][{paths[code[1]]}]" if code[1] in paths else code[0],
        markdown,
    )


def with_scripts(markdown: str) -> str:
    """A line that only names a script becomes its listing, which the reader can unfold."""
    return re.sub(
        r"^Script: \[.*\]\(\.\./(.*)\)$",
        lambda link: f'??? example "Script: {link[1]}"\n\n{indent(listing(link[1]), "    ")}',
        markdown,
        flags=re.MULTILINE,
    )


def with_formulas(markdown: str) -> str:
    """Formulas become MathML, so that the site needs no script from elsewhere."""
    return re.sub(
        r"^\$\$(.*?)\$\$$",
        lambda formula: f'<div class="formula">{convert(formula[1], display="block")}</div>',
        markdown,
        flags=re.MULTILINE | re.DOTALL,
    )
