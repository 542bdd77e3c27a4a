"""Programs keep working: `tests/interface.txt` records every public name and signature."""

import pytest
from support.interface import broken, interface, keeps_working, parameters, recorded

NOW = interface()


def test_every_recorded_call_still_works():
    assert not broken(recorded(), NOW)


def test_the_record_is_complete():
    assert recorded() == NOW, "Make new names private, or run tools/record_interface.py."


@pytest.mark.parametrize(
    ("new", "works"),
    [
        ("(a, b=1, d=2, *, c='x', e=None)", True),
        ("(a=0, b=1, c='x')", True),
        ("(b=1, a=0, *, c='x')", False),
        ("(a, *, b=1, c='x')", False),
        ("(a, b=2, *, c='x')", False),
        ("(a, b=1)", False),
        ("(a, b=1, *, c='x', d)", False),
        ("", False),
    ],
)
def test_breaking_changes_are_recognised(new, works):
    assert keeps_working("(a, b=1, *, c='x')", new) == works


def test_shared_options_have_one_default():
    usual = {"prob": {"0.9"}, "seed": {None, "0", "None"}, "timing": {"'forecast'"}}
    usual |= {"progress": {"True"}, "cores": {"None"}, "workers": {"None"}, "data_seed": {"0"}}
    for name, signature in NOW.items():
        order, defaults = parameters(signature or "()")
        assert not set(order) & set(usual) - {"timing"}, f"{name} must take these by keyword"
        for option in set(defaults) & set(usual):
            several = option == "prob" and defaults[option].startswith("(")
            assert several or defaults[option] in usual[option], f"{name}: {option}"
