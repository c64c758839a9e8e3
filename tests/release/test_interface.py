"""A program written against the manual of commit d7a74ea keeps working."""

import inspect

import pytest

import jmize
from tests.problems import recorded
from tests.release.surface import describe, imported, parameters

RELEASE = recorded("release")
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def pinned(section):
    """Each name in that section, with what was recorded of it."""
    return [pytest.param(name, released, id=name) for name, released in RELEASE[section].items()]


def check_calls_still_bind(released, current):
    """Parameters keep their names, places and defaults, and new ones are optional."""
    released, current = ([p for p in listed if p[0][0] != "_"] for listed in (released, current))
    positional = [p[0] for p in released if p[1] in BY_POSITION]
    assert [p[0] for p in current if p[1] in BY_POSITION][: len(positional)] == positional
    now = {name: (kind, default) for name, kind, default in current}
    for name, kind, default in released:
        kind_now, default_now = now.pop(name)
        assert kind_now == kind or kind_now == "POSITIONAL_OR_KEYWORD", name
        assert default_now == default or default == "required", name
    assert all(default != "required" or "VAR_" in kind for kind, default in now.values()), now


@pytest.mark.parametrize(("name", "released"), pinned("names"))
def test_a_released_name_keeps_its_signature(name, released):
    thing = imported(name)
    if released is None:
        assert inspect.ismodule(thing)
    elif thing is jmize.Status:
        assert released.items() <= describe(thing).items()
    else:
        check_calls_still_bind(released, describe(thing))


@pytest.mark.parametrize(("name", "members"), pinned("members"))
def test_a_released_class_keeps_its_members(name, members):
    for member, released in members.items():
        found = getattr(imported(name), member)
        if released is not None:
            check_calls_still_bind(released, parameters(found))


def test_released_keywords_and_method_names_are_accepted():
    for method in RELEASE["methods"]:
        jmize.Optimizer(abs, method, **dict.fromkeys(RELEASE["keywords"]) | {"survey": True})


def test_the_same_statuses_are_successes():
    codes = RELEASE["names"]["jmize.Status"].values()
    assert [code for code in codes if jmize.Status(code).success] == RELEASE["successes"]
