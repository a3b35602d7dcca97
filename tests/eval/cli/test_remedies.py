import ast
import dataclasses
import re
from pathlib import Path

import click
import numpy as np
import pandas as pd

import proxrl_envs
import proxrl_eval
from proxrl_eval.cli import cli


def flags(command):
    own = {flag for each in command.get_params(click.Context(command)) for flag in each.opts + each.secondary_opts}
    return own.union(*map(flags, getattr(command, "commands", {}).values()))


def mentioned(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                text = re.sub(r"var\(--[\w-]+|--[\w-]+: ?(#|\d)", "", node.value)  # a style sheet's variables
                yield from ((path.name, flag) for flag in re.findall(r"(?<![\w-])--[a-z][\w-]*", text))


def test_every_flag_that_a_message_names_exists():
    envs, evaluation = Path(proxrl_envs.__file__).parent, Path(proxrl_eval.__file__).parent
    for folder, command in [(envs, cli), (evaluation, cli), (envs / "formats" / "tables", cli.commands["evaluate"])]:
        known = flags(command) | {"--memory-limit", "--nthreads"}  # which are those of a Dask worker
        assert not {(file, flag) for file, flag in mentioned(folder) if flag not in known}


def test_every_option_that_may_mend_a_table_is_a_flag():
    wanted = {"--" + field.name.replace("_", "-") for field in dataclasses.fields(proxrl_envs.Layout)}
    assert not wanted - flags(cli.commands["evaluate"])


def test_many_problems_are_a_line_for_each_remedy(proxrl):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 25))).add_prefix("lab").mask(np.eye(60, 25) > 0)
    table.assign(action=[0, 1] * 30, reward=[0, 1, 1] * 20, a=None, b=None, c=None).to_csv("t.csv", index=False)
    lead, gaps, empty, mend = proxrl("evaluate t.csv --always 1", fails=True).splitlines()
    assert lead == "Error: t.csv: 28 problems."
    assert gaps.startswith("- 25 columns have missing values ('lab0', 'lab1', 'lab2', and 22 more). The first: row 2,")
    assert empty.startswith("- 3 columns have the same problem ('a', 'b', 'c'). The first: column 'a' is empty. Leave")
    assert mend == "To mend them, add: --missing impute --ignore a,b,c"
