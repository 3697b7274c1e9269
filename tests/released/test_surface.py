"""Whatever a release offered is still there. Additions are free."""

import json

import pytest

import cdlkeras
from tests.released import surface
from tests.support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"
OPEN_ENDED = ("VAR_POSITIONAL", "VAR_KEYWORD")


@pytest.fixture(params=sorted(FIXTURES.glob("surface-*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def accepts_the_same_calls(old, new):
    named = {name: (kind, default) for name, kind, default in new}
    kinds = {kind for _, kind, _ in new}
    for position, (name, kind, default) in enumerate(old):
        if kind in OPEN_ENDED:
            fits = kind in kinds
        else:
            fits = name in named and default in (None, named[name][1])
            if kind != "KEYWORD_ONLY":
                fits = fits and new[position : position + 1] == [[name, kind, named[name][1]]]
        if not fits:
            return False
    added = (p for p in new if p[0] not in {name for name, *_ in old})
    return all(default is not None or kind in OPEN_ENDED for _, kind, default in added)


def test_the_comparison_can_fail():
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    kept = [lambda a, b=1, d=0, *, c=2, e=3: None, lambda a=0, b=1, c=2: None]
    broken = [
        lambda a, b=2, *, c=2: None,
        lambda a, *, b=1, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, e: None,
    ]
    assert all(accepts_the_same_calls(old, surface.parameters(new)) for new in kept)
    assert not any(accepts_the_same_calls(old, surface.parameters(new)) for new in broken)


def test_names_and_signatures(released):
    now = surface.python_names(inherited=True)
    assert released["python"].keys() - now.keys() == set()
    calls = {name: old for name, old in released["python"].items() if old is not None}
    assert [name for name, old in calls.items() if not accepts_the_same_calls(old, now[name])] == []


def test_flags(released):
    now = surface.flags()
    for command, flags in released["flags"].items():
        for flag, old in flags.items():
            new = dict(now[command][flag])
            assert set(old["choices"] or ()) <= set(new["choices"] or old["choices"] or ())
            assert new["required"] <= old["required"]
            assert new | {"choices": old["choices"], "required": old["required"]} == old, flag
        assert not [f for f, new in now[command].items() if new["required"] and f not in flags]


@pytest.mark.parametrize("name", surface.FIXTURE_MODELS)
def test_serving_signatures(released, name):
    now = surface.serving_signatures(FIXTURES / f"format1-{name}.keras")
    assert {signature: now[signature] for signature in released["serving"][name]} == (
        released["serving"][name]
    )


def test_answers_keep_their_fields_and_classes_their_saved_names(released):
    assert surface.records(cdlkeras.load(FIXTURES / "format1-sdae.keras")) == released["records"]
    assert set(released["registered"]) <= set(surface.registered())


def test_routes(released):
    now = surface.routes(FIXTURES / "format1-sdae.keras")
    for route, old in released.get("routes", {}).items():
        takes = now[route]["takes"]
        required = {name for name, x in old["takes"].items() if x}
        assert old["takes"].keys() <= takes.keys(), route
        assert {name for name, x in takes.items() if x} <= required, route
        assert set(old["gives"]) <= set(now[route]["gives"]), route
