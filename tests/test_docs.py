"""The manual: its code prints what it shows, its links resolve, and its reference is complete."""

import dataclasses
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import nrcmodel as nrc
from nrcmodel import estimators, plots

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A block of Python, and the block of text that may follow it with its output.
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"(\d+\.?\d*)")
SHOWN_ACCURACY = 0.02  # the last digit that a page shows may differ between versions of NumPy

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (nrc, estimators, plots)
    for name in module.__all__
}


def text(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return str(page.relative_to(ROOT))


def assert_same_output(printed, shown):
    printed, shown = NUMBER.split(printed), NUMBER.split(shown)
    assert printed[::2] == shown[::2]
    numbers = [float(number) for number in shown[1::2]]
    assert [float(number) for number in printed[1::2]] == pytest.approx(numbers, rel=SHOWN_ACCURACY)


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source, namespace = text(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(source):
        padding = "\n" * source.count("\n", 0, block.start(1))  # for true line numbers
        exec(compile(padding + block[1], str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if block[2]:
            assert_same_output(printed, block[2])


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_of_a_page_resolve(page):
    targets = re.findall(r"\]\((?!https:)([^)#\s]+)[^)]*\)", BLOCK.sub("", text(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def own_members(cls):
    """The public methods and properties, without those from other libraries' base classes."""
    return {
        key: member.fget if isinstance(member, property) else member
        for base in reversed(cls.__mro__)
        for key, member in vars(base).items()
        if not key.startswith("_")
        and base.__module__.startswith("nrcmodel")
        and (isinstance(member, property) or inspect.isfunction(member))
    }


def section(item, title):
    """Each name in this section of the docstring, with the type that is written beside it."""
    found = re.search(rf"^{title}:\n((?:    .*\n?)+)", inspect.getdoc(item), re.MULTILINE)
    entry = re.compile(r"^    \**(\w+)(?: \((.+?)\))?: \S", re.MULTILINE)
    return dict(entry.findall(found[1])) if found else {}


def assert_described(item, title, annotations):
    """The site takes defaults from the signature, and types too unless the docstring has them."""
    assert item.__doc__, item
    described = section(item, title)
    assert set(described) == set(annotations), item
    vague = ("Any", inspect.Parameter.empty)
    assert [key for key in described if not described[key] and annotations[key] in vague] == []


def annotations_of(function):
    parameters = inspect.signature(function).parameters
    return {key: parameters[key].annotation for key in parameters if key != "self"}


def test_the_api_page_has_every_public_name():
    wanted = {path.rpartition(".")[2] for path in PUBLIC} | set(own_members(nrc.Problem))
    assert wanted - set(re.findall(r"`(\w+)`", text(ROOT / "docs" / "api.md"))) == set()


def test_the_guide_has_every_option_of_solve():
    options = set(annotations_of(nrc.Problem.solve)) - {"solver_options"}
    assert options - set(re.findall(r"`(\w+)`", text(ROOT / "docs" / "solving.md"))) == set()


def test_the_reference_has_every_public_name():
    pages = "".join(map(text, ROOT.glob("docs/reference/*.md")))
    assert sorted(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) == sorted(PUBLIC)


@pytest.mark.parametrize("path", PUBLIC)
def test_every_parameter_and_field_is_described(path):
    item = PUBLIC[path]
    if dataclasses.is_dataclass(item):
        fields = {f.name: f.type for f in dataclasses.fields(item) if not f.name.startswith("_")}
        assert_described(item, "Attributes", fields)
    elif inspect.isclass(item) and issubclass(item, Exception):
        assert item.__doc__
    else:
        assert_described(item, "Args", annotations_of(item))
    for member in own_members(item).values() if inspect.isclass(item) else ():
        assert_described(member, "Args", annotations_of(member))


@pytest.mark.parametrize("key", estimators.__all__)
def test_every_fitted_attribute_is_described(key):
    X = np.random.default_rng(0).standard_normal((20, 2))
    model = getattr(estimators, key)(**({"alphas": [0.1], "cv": 2} if key.endswith("CV") else {}))
    fitted = [name for name in vars(model.fit(X, np.arange(20) % 2)) if name.endswith("_")]
    assert_described(
        type(model), "Attributes", dict.fromkeys([*fitted, "feature_names_in_"], "Any")
    )
