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


def test_a_table_that_is_a_method_somewhere_is_one_everywhere():
    members = {tuple(name.split(".")): call for name, call in NOW.items() if name[0].isupper()}
    methods = {member for (_, member), call in members.items() if call}
    clashes = {".".join(name) for name, call in members.items() if not call and name[1] in methods}
    other_meanings = {"Diagnosis.convergence", "Fit.calibration", "Task.test"}
    other_meanings |= {
        "DownsideRiskFCVAR.system",
        "AllocationFit.regime",
        "AdaptiveLassoRule.regime",
    }
    assert clashes <= other_meanings
