"""The Python blocks of each page run, in order, as one program."""

import re
from pathlib import Path

import pytest

import pergrad

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_CODE = [  # The recipes download a model.
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "recipes.md"))
    for page in PAGES
    if "```python" in page.read_text("utf-8")
]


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


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_covers_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in pergrad.__all__ if f"`{name}" not in text] == []
