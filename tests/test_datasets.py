import pytest

from pdcalib import datasets


def test_the_town_is_seeded_believable_and_undercounted():
    town = datasets.town()
    everyone = town.population
    assert everyone.equals(datasets.town().population)
    assert not everyone.equals(datasets.town(rng=1).population)
    assert 2.2 < len(everyone) / everyone.hh.nunique() < 3
    assert (everyone[everyone.role == "head"].groupby("hh").size() == 1).all()
    eldest = everyone.hh.map(everyone[everyone.role == "head"].set_index("hh").age)
    assert (eldest - everyone.age)[everyone.role == "child"].min() >= 16
    missed = (everyone.missed != "no").groupby(everyone.tenure, observed=True).mean()
    assert 0 < missed["own"] < missed["rent"] < 0.15
    assert len(town.persons) == (everyone.missed == "no").sum()


def test_the_district_has_the_papers_size():
    district = datasets.district()
    assert (district.block.nunique(), district.type.nunique()) == (4907, 19)
    assert len(district) == pytest.approx(113_000, rel=0.02)
    assert district.mailed_back.mean() == pytest.approx(0.73, abs=0.01)
