"""Research indicators, against sums worked out on small tables, and the paper's own figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import riskzoo as rz

ALL = "All units"
PAPERS = pd.DataFrame(
    {
        "unit": ["1", "1", "1", "1", "1; 2", "2"],
        "citations": [10, 8, 5, 4, 3, 0],
        "authors": [1, 2, 2, 4, 4, 1],
        "field": list("xxxyyy"),
        "journal": list("aaaaab"),
        "subjects": ["C;G", "C", "C;E", "G", None, "C"],
        "young": ["yes", "no", "no", "no", "yes", "no"],
    }
)
STAFF = pd.DataFrame(
    {
        "person": ["p", "p", "q", "r", "p"],
        "unit": [1, 2, 1, 3, 1],
        "period": [2005, 2005, 2005, 2005, 2006],
        "expertise": ["C;G", "C;G", "C", "Q", "C;G"],
        "role": ["lead", "lead", "student", "lead", "lead"],
        "young": [False, False, True, False, False],
    }
)
RECORDS = {
    "publications": PAPERS,
    "staff": STAFF,
    "doctorates": pd.DataFrame(
        {"unit": [1, 1, 2], "duration": [3, 5, 7], "gender": list("fmf"), "sector": list("aab")}
    ),
    "achievements": pd.DataFrame({"unit": [1, 2, 2], "kind": ["prize", "Patent", "patent"]}),
    "field_means": {"x": 5, "y": 2},
    "journal_means": pd.Series({"a": 3, "b": 1}),
    "goals": ["The risks of markets and the risk of policies", "Interest"],
    "results": "Risk, market, copula, copulas: 2005",
}
COSTS = pd.DataFrame({"unit": [1, 1, 2], "period": [2005, 2006, 2005], "cost": [60, 40, 30]})


def test_every_indicator_of_one_unit():
    table = rz.research_indicators(**RECORDS, costs=COSTS).table()
    assert table.loc["1"].to_dict() == pytest.approx(
        {
            "citations_per_paper": 6,
            "field_ratio": 30 / 19,
            "journal_ratio": 2,
            "costs": 100,
            "life_span": 2,
            "staff": 2,
            "staff_years": 2.5,
            "research_activity": 5 * 6 / 5,
            "publications": 5,
            "citations": 30,
            "fractional_count": 2.5,
            "scientific_strength": 23 / 5 + 7 / 2,
            "h_index": 4,
            "most_citations": 10,
            "uncited": 0,
            "publications_per_staff": 2.5,
            "citations_per_staff": 15,
            "costs_per_staff": 50,
            "young_positions": 1,
            "doctorates": 2,
            "doctorate_duration": 4,
            "young_publications": 2,
            "patents": 0,
        }
    )
    assert table.loc[ALL, ["publications", "staff", "uncited", "patents"]].tolist() == [6, 3, 1, 2]
    assert table.loc["3", ["publications", "publications_per_staff"]].tolist() == [0, 0]
    assert table.loc["3", ["citations_per_paper", "costs"]].isna().all()


def test_fractional_counts_add_up_to_the_centres():
    table = rz.research_indicators(PAPERS, counting="fractional").table("productivity")
    assert table["publications"].tolist() == [6, 4.5, 1.5]
    assert table["citations"].tolist() == [30, 28.5, 1.5]


def test_time_is_split_over_projects_and_fields():
    indicators = rz.research_indicators(**RECORDS)
    fields = indicators.fields()
    assert fields["papers"].to_dict() == {"C": 4, "G": 2, "E": 1, "Q": 0}
    assert fields["staff_years"].tolist() == [2, 1, 0, 1]
    expected = np.corrcoef([4, 2, 1, 0], [1, 1, 0, 1])[0, 1]
    assert indicators.summary()["correlation[staff_years: lead]"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "overlap"),
    [
        ({}, 2 / 3),
        ({"stem": False}, 1 / 4),
        ({"top": 2}, 0),
        ({"stop_words": ["the", "of", "and", "copula"]}, 1),
        ({"stem": lambda word: word[:1]}, 2 / 3),
    ],
)
def test_word_overlap(options, overlap):
    found = rz.research_indicators(goals=RECORDS["goals"], results=RECORDS["results"], **options)
    assert found.summary()["word_overlap"] == pytest.approx(overlap)


def test_the_bayesian_bootstrap_of_a_share_is_a_beta():
    papers = pd.DataFrame({"unit": ["A"] * 20 + ["B"], "citations": [1] * 6 + [0] * 15})
    table = rz.research_indicators(papers).intervals(resamples=20_000).loc["citations_per_paper"]
    np.testing.assert_allclose(table.loc["A"], [0.3, *stats.beta(6, 14).interval(0.9)], atol=0.01)
    assert table.loc["B", ["lower", "upper"]].isna().all()


def test_the_papers_fields_and_careers(reference_data):
    found = rz.research_indicators(
        reference_data("panel_productivity/papers.csv"),
        doctorates=reference_data("panel_productivity/phd_careers.csv"),
        columns={"unit": "projects", "subjects": "jel", "sector": "JobArea", "count": "Freq"},
    )
    totals = found.summary()[["publications", "papers_with_subjects", "fields", "doctorates"]]
    assert totals.tolist() == [775, 760, 20, 65]
    assert found.fields()["papers"][:4].to_dict() == {"C": 487, "G": 274, "E": 164, "D": 140}
    assert found.careers("sector")["share"]["Academia"] == pytest.approx(0.692, abs=5e-4)
    assert found.careers("gender")["share"]["Female"] == pytest.approx(0.369, abs=5e-4)


def test_the_mosaics_areas_follow_the_counts():
    people = pd.DataFrame({"gender": list("ffmm"), "sector": list("abab"), "count": [1, 2, 3, 4]})
    tiles = rz.research_indicators(doctorates=people).plot("careers").axes[0].patches
    areas = [tile.get_width() * tile.get_height() for tile in tiles]
    np.testing.assert_allclose(areas, [0.1, 0.2, 0.3, 0.4], atol=0.015)


@pytest.mark.slow
def test_records_are_saved_and_reported_with_a_gaussian_fit_with_lags(tmp_path):
    model, _ = rz.PanelProductivity.simulate(
        seed=1, units=18, periods=9, family="gaussian", lags=1, records=RECORDS
    )
    fit = rz.load(model.fit(seed=1, progress=False).save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(fit.model.indicators().table(), model.indicators().table())
    assert len(model.indicators().plot_kinds) == 6
    with pytest.warns(rz.DataWarning, match="Lagged output"):
        html = fit.report(tmp_path / "report.html").read_text("utf-8")
    assert "This section failed" not in html
    assert all(words in html for words in ("h index", "half-panel", "publications (6)"))


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ({}, "at least one"),
        ({"publications": PAPERS.drop(columns="unit")}, "needs a column 'unit'"),
        ({"publications": PAPERS.assign(citations=-1)}, "'citations' cannot be negative"),
        ({"publications": PAPERS.assign(authors=0)}, "'authors' must be positive"),
        ({"publications": PAPERS.assign(young="maybe")}, "true or false"),
        ({"publications": PAPERS, "field_means": {"x": 5}}, "field_means.*row 3 holds 'y'"),
        ({"publications": PAPERS, "columns": {"count": "n"}}, "no table has"),
        ({"goals": "risk"}, "Give both"),
    ],
)
def test_bad_records_are_named(records, message):
    with pytest.raises(rz.InputError, match=message):
        rz.research_indicators(**records)
