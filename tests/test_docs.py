"""The Python blocks of each page run, in order, as one program."""

import inspect
import json
import pkgutil
import re
from importlib import metadata
from pathlib import Path

import pytest

import pergrad
import pergrad.jax_privacy

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [pytest.param(page, id=page.name) for page in PAGES if "```python" in page.read_text("utf-8")]
API = (ROOT / "docs" / "api.md").read_text("utf-8")
REFERENCE = re.findall(r"^\| `([\w.]+)(\(.*?\))?` \| \S", API, re.MULTILINE)


@pytest.mark.filterwarnings("ignore:optax.global_norm is deprecated")
@pytest.mark.parametrize("page", WITH_CODE)
def test_code_runs_and_prints_what_the_page_shows(page, capsys):
    namespace = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", page.read_text("utf-8"), re.DOTALL
    ):
        exec(compile(code, "model.py", "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or printed == shown


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_readme_and_the_site_list_every_page_in_the_same_groups():
    table = (ROOT / "README.md").read_text("utf-8").split("## Docs")[1]
    in_readme = re.findall(r"\*\*(.*?)\*\*|docs/([\w-]+)\.md", table)
    index = (ROOT / "docs" / "index.md").read_text("utf-8")
    assert in_readme == re.findall(r"^:caption: (.*)|^([\w-]+)$", index, re.MULTILINE)
    assert {name for _, name in in_readme if name} == {page.stem for page in PAGES} - {"README", "index"}


def test_the_reference_has_one_line_for_each_public_name():
    public = [name for name in pergrad.__all__ if name != "attribution"]
    for module in ("attribution", "jax_privacy"):
        public += [f"{module}.{name}" for name in getattr(pergrad, module).__all__]
    assert sorted(name for name, _ in REFERENCE) == sorted(public)


def is_optional_keyword(_, kind, default):
    return kind == inspect.Parameter.KEYWORD_ONLY and default is not inspect.Parameter.empty


@pytest.mark.parametrize(("name", "call"), REFERENCE, ids=[name for name, _ in REFERENCE])
def test_the_reference_shows_the_real_call(name, call):
    value = pkgutil.resolve_name(f"pergrad.{name}")
    if not call:
        assert isinstance(value, type)
        return
    namespace = {}
    exec(f"def shown{call}: ...", namespace)
    shown, real = (inspect.signature(f).parameters.values() for f in (namespace["shown"], value))
    shown, real = (
        [(p.name, p.kind, p.default) for p in each if p.kind != p.VAR_KEYWORD] for each in (shown, real)
    )
    if "**options" in call:  # It stands for optional keyword arguments.
        real = [p for p in real if p in shown or not is_optional_keyword(*p)]
    assert shown == real


def test_the_reference_names_every_option_and_every_member_of_a_run():
    options = list(inspect.signature(pergrad.grad_norms).parameters.values())[1:]
    assert sorted(re.findall(r"^\| `(\w+=\w+)`", API, re.MULTILINE)) == sorted(
        f"{p.name}={p.default}" for p in options
    )
    members = [name for name in vars(pergrad.PrivateRun) if not name.startswith("_")]
    assert [name for name in members if not re.search(rf"`(run\.)?{name}\b", API)] == []


def test_the_sharp_edges_quote_real_messages():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "pergrad").rglob("*.py"))
    messages = re.sub(r'"\s+f?"', "", source)
    headings = re.findall(r"^### .*", (ROOT / "docs" / "sharp-edges.md").read_text("utf-8"), re.MULTILINE)
    quoted = re.findall(r'"(.*?)"', "\n".join(headings))
    assert quoted
    assert [text for text in quoted if text not in messages] == []


@pytest.mark.slow
def test_the_notebook_trains_privately_and_ends_with_a_table(capsys):
    namespace = {}
    for cell in json.loads((ROOT / "docs" / "check_and_time.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), namespace)
    printed = capsys.readouterr().out
    assert "is (ε, δ)-differentially private" in printed
    assert namespace["run"].epsilon() <= 3 and namespace["run"].steps_taken == namespace["run"].steps
    assert namespace["accuracy"] > 0.8
    last_lines = printed.splitlines()[-3:]
    for name, line in zip(namespace["models"], last_lines, strict=True):
        assert re.fullmatch(
            rf"\| {name} \| passed \| [\d.]+ ms( \| [\d.]+, [\d.]+){{2}} \| [\d.]+ ms \| [\d.]+ \|", line
        )


def test_the_version_is_that_of_the_installed_package():
    installed = [each.version for each in metadata.distributions(name="pergrad")]
    assert pergrad.__version__ == (installed[0] if installed else "0+unknown")
