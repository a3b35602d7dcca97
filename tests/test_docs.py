"""The manual's examples run, and its list of warnings is complete."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|bash)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, proxrl):
    names = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if "import d3rlpy" in code:
            pytest.importorskip("d3rlpy")
        if language == "python":
            exec(code, names)
        else:
            assert all(proxrl(line.removeprefix("proxrl ")) for line in code.splitlines())


def test_every_warning_code_is_documented():
    import proxrl_eval

    source = "".join(path.read_text("utf-8") for path in Path(proxrl_eval.__file__).parent.rglob("*.py"))
    documented = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.MULTILINE)
    assert set(re.findall(r'Caveat\(\s*"(\w+)"', source)) == set(documented)
