"""The manual's examples run, the README's figures are true, and the list of warnings is complete."""

import ast
import re
import runpy
from collections import Counter
from pathlib import Path

import pytest

import proxrl_envs
import proxrl_eval
from proxrl_eval.caveats import RULES
from tests.interface import documented_codes

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
README = (ROOT / "README.md").read_text("utf-8")
FIGURE = re.compile(r"-?\d+\.\d+")
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(page.read_text("utf-8"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, proxrl):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if "import d3rlpy" in code:
            pytest.importorskip("d3rlpy")
        if "from sklearn" in code:
            pytest.importorskip("sklearn")
        if language == "python":
            exec(code, names)
        else:
            assert all(proxrl(line.removeprefix("proxrl ")) for line in code.replace("\\\n", "").splitlines())


def test_the_readme_prints_what_its_comments_say():
    """A figure holds to its last digit. "About" allows one unit there, and "near" is for an estimate of the figure."""
    pytest.importorskip("torch")
    ((_, code),) = BLOCK.findall(README)
    printed = []
    exec(code, {"print": printed.append})
    comments = [line.partition("  # ")[2] for line in code.splitlines() if line.startswith("print(")]
    assert printed
    for shown, comment in zip(printed, comments, strict=True):
        figure = FIGURE.search(comment)[0]
        units = 2 if "near" in comment else 1 if "about" in comment else 0.5
        tolerance = units * 10 ** -len(figure.partition(".")[2])
        assert float(FIGURE.search(str(shown))[0]) == pytest.approx(float(figure), abs=tolerance), comment


def table_rows(text):
    """The first cell of each table row, and the figures in its other cells."""
    rows = re.findall(r"^\| (.*?) \|(.*)", text, re.MULTILINE)
    return [(label, FIGURE.findall(rest)) for label, rest in rows]


def test_the_readmes_results_stand_in_the_manual():
    manual = table_rows((ROOT / "docs" / "results.md").read_text("utf-8"))
    rows = [row for row in table_rows(README.partition("## Results")[2].partition("\n## ")[0]) if row[1]]
    assert rows
    for label, figures in rows:
        name = re.match(r"(`\w+`)?", label)[0]  # a row that names no estimator may draw on any
        measured = iter([figure for other, found in manual if other.startswith(name) for figure in found])
        for figure in figures:  # in the same order, and perhaps rounded
            digits = len(figure.partition(".")[2])
            assert any(f"{float(other):.{digits}f}" == figure for other in measured), (label, figure)


def test_the_table_of_warnings_is_the_one_that_the_code_makes():
    page = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    assert runpy.run_path(str(ROOT / "scripts" / "make_warnings.py"))["with_table"](page) == page
    assert sorted(RULES) == sorted(documented_codes(ROOT))


def test_no_two_classes_share_a_name():
    files = [file for package in (proxrl_envs, proxrl_eval) for file in Path(package.__path__[0]).rglob("*.py")]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8"))))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
