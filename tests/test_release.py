"""All that release 6871bf9 offers is still offered. Additions are free; `data/release.json` is never regenerated."""

import importlib
import json
from pathlib import Path

import gymnasium as gym
import pytest

from tests import interface

ROOT = Path(__file__).parents[1]
RELEASE = json.loads((ROOT / "tests" / "data" / "release.json").read_text("utf-8"))
FREE_DEFAULTS = {"proxrl_eval:MarginalProximalDR": "stationary"}  # it may be chosen from the log


def missing(released, offered):
    return sorted(set(released) - set(offered))


def broken_calls(released, offered, free_default=None):
    """The released arguments that a caller can no longer pass, or leave out, as before; and new required ones."""
    old, new = ([(*head.split(), default) for head, _, default in (a.partition("=") for a in each)]
                for each in (released, offered))  # fmt: skip
    now = {name: (place, kind, default) for place, (kind, name, default) in enumerate(new)}
    broken = []
    for place, (kind, name, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, ""))
        if kind == "keyword_only":
            passable = new_kind in (kind, "positional_or_keyword")
        else:
            passable = new_kind == kind and (new_place == place or kind == "var_keyword")
        if not passable or not (new_default if name == free_default else default in ("", new_default)):
            broken.append(name)
    return broken + [name for name, (_, kind, default) in now.items() if not default and not kind.startswith("var_")]


def test_the_comparison_of_arguments_tells_breaks_from_additions():
    a, b, c = "positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2"
    assert broken_calls([a, b, c], [f"{a}=0", b, "keyword_only d=0", c]) == []
    assert broken_calls([a, b, c], [b, a, c]) == ["a", "b"]
    assert broken_calls([a, b, c], [a, "keyword_only b=1", "keyword_only c=3", "keyword_only d"]) == ["b", "c", "d"]
    assert broken_calls([a, b, c], [a, b]) == ["c"]


@pytest.mark.parametrize("package", RELEASE["exported"])
def test_exported_names(package):
    assert not missing(RELEASE["exported"][package], importlib.import_module(package).__all__)


@pytest.mark.parametrize("name", RELEASE["arguments"])
def test_arguments_and_attributes(name):
    thing = interface.load(name)
    offered = interface.signatures(thing)
    if name in RELEASE["attributes"]:
        assert not missing(RELEASE["attributes"][name], interface.attributes(thing))
        values = missing(RELEASE["attributes"][name], RELEASE["arguments"][name])
        assert not offered.keys() & values, "a released field or property has become a method"
    for method, released in RELEASE["arguments"][name].items():
        assert not broken_calls(released, offered[method], FREE_DEFAULTS.get(name)), method


@pytest.mark.parametrize(("part", "find"), [("flags", interface.flags), ("json_keys", interface.json_keys)])
def test_commands(part, find):
    offered = find()
    for command, released in RELEASE[part].items():
        assert not missing(released, offered[command]), command


def test_warning_codes():
    """That each documented code is raised is held in eval/test_caveats.py."""
    assert not missing(RELEASE["warning_codes"], interface.documented_codes(ROOT))


def test_names_of_estimators_suites_and_policies():
    released, offered = RELEASE["listed"], interface.run("list")
    for part in released:
        assert not missing(released[part], offered[part]), part
    for env_id, policies in released["environments"].items():
        assert not missing(policies, offered["environments"][env_id]), env_id


@pytest.mark.parametrize("env_id", RELEASE["entry_points"])
def test_the_strings_in_a_stored_spec_still_build_the_environment(env_id):
    single, vector, model = RELEASE["entry_points"][env_id]
    env = gym.make(env_id).unwrapped
    assert interface.load(single)(model).observation_space == env.observation_space
    assert interface.load(vector)(model, num_envs=2).single_observation_space == env.observation_space
