"""One rule finds an answer, by code or label, for not_asked, as_missing, nets, scores and yes."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from pdcalib import (
    AnyOf,
    CalibWarning,
    Grid,
    InputError,
    Numeric,
    Question,
    Shares,
    Suppress,
    Totals,
)

VOTE = {1: "Red", 2: "Blue", 8: "Don't know", 9: "Refused"}
RAW = pd.DataFrame({"vote": [1] * 20 + [2] * 20 + [8] * 30 + [9] * 10, "sex": ["F", "M"] * 40})
LABELLED = RAW.calib.labelled({"vote": VOTE})


def meta(labels, **declared):
    ranges = {name: [{"lo": c, "hi": c} for c in codes] for name, codes in declared.items()}
    return SimpleNamespace(
        variable_value_labels=labels, column_names_to_labels={}, missing_ranges=ranges
    )


def figures(df, *entries, **options):
    return df.calib.tabulate(*entries, census=True, **options).estimates.iloc[:, 0].tolist()


class TestNotAsked:
    ESS = pd.DataFrame({"trust": [*range(11), 66], "voted": [1, 2, 6] * 4})
    VOTED = {1: "Yes", 2: "No", 6: "Not applicable"}  # noqa: RUF012

    def test_a_point_of_a_scale_is_kept_where_a_wider_code_is_labelled(self):
        codes = {"trust": {0: "None", 10: "Full", 66: "Not applicable"}, "voted": self.VOTED}
        df = self.ESS.calib.labelled(codes, not_asked=[6, 66])
        assert df["trust"].dropna().tolist() == ["None", *range(1, 10), "Full"]
        assert df["voted"].isna().sum() == 4

    @pytest.mark.parametrize(
        "trust", [{0: "None", 10: "Full"}, {0: "None"}, {c: f"Level {c}" for c in range(11)}]
    )
    def test_elsewhere_it_is_kept_with_a_warning_whose_advice_works(self, trust):
        codes = {"trust": trust, "voted": self.VOTED}
        with pytest.warns(CalibWarning, match="left in 'trust', where .* a dict by column"):
            listed = self.ESS.calib.labelled(codes, not_asked=[6, 66])
        advised = self.ESS.calib.labelled(codes, not_asked={"trust": 66, "voted": 6})
        pd.testing.assert_frame_equal(listed, advised)
        assert advised.isna().sum().tolist() == [1, 4]

    @pytest.mark.parametrize("label", [{6: "Not applicable"}, {}])
    def test_a_code_right_after_a_whole_scale_is_blanked(self, label):
        raw = self.ESS.assign(agree=[1, 2, 3, 4, 5, 6] * 2).drop(columns="trust")
        codes = {
            "agree": {c: f"Level {c}" for c in (1, 2, 3, 4, 5, 9)} | label,
            "voted": self.VOTED,
        }
        assert raw.calib.labelled(codes, not_asked=[6]).isna().sum().tolist() == [4, 2]

    def test_an_amount_with_few_values_is_no_scale(self):
        raw, codes = pd.DataFrame({"hours": [6, 20, 40, 66, 666, 777]}), {777: "Refusal"}
        wide = raw.calib.labelled(
            {"hours": codes | {666: "Not applicable"}}, not_asked=[6, 66, 666]
        )
        assert wide["hours"].dropna().tolist() == [6, 20, 40, 66, "Refusal"]
        with pytest.warns(CalibWarning, match="left in 'hours'"):
            assert raw.calib.labelled({"hours": codes}, not_asked=[6, 66])["hours"].count() == 6

    @pytest.mark.parametrize("held", [[-1], []])
    def test_a_number_is_never_a_label(self, held):
        raw = pd.DataFrame({"q": [1, 2, 3, *held], "r": -1})
        df = raw.calib.labelled({"q": {1: "-2", 2: "-1", 3: "0"}}, not_asked=[-1])
        assert df["q"].dropna().tolist() == ["-2", "-1", "0"]

    def test_what_is_not_found_is_told(self):
        with pytest.warns(CalibWarning, match="not_asked= names 7 for 'vote', which has no such"):
            RAW.calib.labelled({"vote": VOTE}, not_asked={"vote": [7, 9]})
        with pytest.warns(CalibWarning, match="names -1, 'Skipped', but no column"):
            RAW.calib.labelled({"vote": VOTE}, not_asked=[-1, "Skipped"])
        assert RAW.calib.labelled({"vote": VOTE}, not_asked=[-1, "refused"])["vote"].count() == 70


class TestLabelled:
    def test_text_codes_whose_labels_are_numerals(self):
        labels = {"children": {1: "0", 2: "1", 3: "2", 4: "3+"}}
        for codes in (list("11234"), list("1123"), list("112")):
            df = pd.DataFrame({"children": codes}).calib.labelled(labels)
            assert df["children"].tolist() == ["0", "0", "1", "2", "3+"][: len(codes)]
            pd.testing.assert_frame_equal(df.calib.labelled(labels), df)

    @pytest.mark.parametrize(("code", "expected"), [("01", ["Army", "1"]), (1, ["01", "Army"])])
    def test_two_spellings_in_one_column_are_two_codes(self, code, expected):
        df = pd.DataFrame({"job": ["01", "1"]}).calib.labelled({"job": {code: "Army"}})
        assert df["job"].tolist() == expected

    def test_numerals_that_were_labelled_and_read_back_as_numbers_are_told(self):
        labels = meta({"k": {1: "0", 2: "1", 3: "2"}})
        raw = pd.DataFrame({"k": [1, 2, 3, 3]})
        again = raw.calib.labelled(labels).astype(int)
        for call in (again.calib.labelled, lambda labels: figures(again, "k", labels=labels)):
            with pytest.warns(CalibWarning, match="holds 0, which is a label but no code"):
                call(labels)
        assert (
            figures(again.astype(str), Question("k", nets={"None": 1}), labels=labels)[-1] == 0.25
        )
        with pytest.warns(CalibWarning, match="counts as 1, and not as its label.* scores="):
            figures(raw, Numeric("k"), labels=labels)
        assert figures(raw, Question("k", scores={1: 0, 2: 1, 3: 2}), labels=labels)[-1] == 1.25

    def test_a_blank_label_is_none_and_a_list_is_refused(self):
        assert RAW.calib.labelled({"vote": {1: "Red", 2: np.nan}})["vote"][20] == 2
        with pytest.raises(InputError, match="labels= takes"):
            RAW.calib.labelled({"vote": {1: ["Red"]}})

    def test_amounts_stay_numbers_as_the_error_advises(self):
        raw = pd.DataFrame({"age": [*range(18, 80), 80, 80, -9]})
        codes = {"age": {-9: "Refused", 80: "80 or older"}}
        with pytest.raises(InputError, match=r"amounts=\['age'\]"):
            figures(raw.calib.labelled(codes, not_asked=[-9]), Numeric("age"))
        df = raw.calib.labelled(codes, not_asked=[-9], amounts=["age"])
        assert figures(df, Numeric("age")) == pytest.approx([(48.5 * 62 + 160) / 64])
        with pytest.raises(InputError, match="no column 'aeg'"):
            raw.calib.labelled(codes, amounts="aeg")

    @pytest.mark.parametrize("code", [-1, 99, 998])
    def test_a_labelled_code_that_is_no_amount_is_told(self, code):
        raw, codes = pd.DataFrame({"age": [20, 40, 90, code]}), {"age": {code: "Refused"}}
        with pytest.warns(CalibWarning, match=f"the code {code} .'Refused'. counts as an amount"):
            raw.calib.labelled(codes, amounts="age")
        with pytest.warns(CalibWarning, match="counts as an amount"):
            figures(raw, Numeric("age"), labels=meta(codes))
        assert raw.calib.labelled(codes, amounts="age", not_asked="Refused")["age"].mean() == 50
        assert figures(raw, Numeric("age"), labels=meta(codes), as_missing=["Refused"]) == [50]

    @pytest.mark.parametrize(("absent", "warns"), [([9], False), ([8, 9], True)])
    def test_answers_absent_from_the_file_may_have_been_lost(self, absent, warns, recwarn):
        raw = pd.DataFrame({"q": [1.0, 2, np.nan]})
        raw.calib.labelled(meta({"q": {c: VOTE[c] for c in [1, 2, *absent]}}))
        assert len(recwarn) == warns
        raw.assign(r=[8, 9, 1]).calib.labelled(meta({"q": VOTE, "r": VOTE}))
        assert len(recwarn) == warns


class TestDeclaredMissing:
    @pytest.fixture(params=["sav", "dta"])
    def file(self, request, tmp_path):
        path = str(tmp_path / "poll")
        if request.param == "sav":
            raw, labels = pd.DataFrame({"pay": [100, 200, 999999, 300]}), {999999: "Refused"}
            declared = {"missing_ranges": {"pay": [{"lo": 999990, "hi": 999999}]}}
        else:
            raw, labels = pd.DataFrame({"pay": [100, 200, "a", 300]}), {"a": "Refused"}
            declared = {"missing_user_values": {"pay": ["a"]}}
        write, read = (getattr(pyreadstat, f"{verb}_{request.param}") for verb in ("write", "read"))
        write(raw, path, variable_value_labels={"pay": labels}, **declared)
        return read(path, user_missing=True)

    @pytest.mark.parametrize("labelled", [False, True])
    def test_it_leaves_a_mean_and_the_base_says_so(self, file, labelled):
        df, labels = file[0].calib.labelled(file[1]) if labelled else file[0], file[1]
        table = df.calib.tabulate(Numeric("pay"), labels=labels, census=True)
        assert table.estimates.iloc[0, 0] == 200
        assert "Base: Those who answered, excluding Refused\n" in str(table)
        options = {"values": "pay", "stat": "mean", "labels": labels}
        with pytest.raises(InputError, match="skipna=True"):
            figures(df, **options)
        assert figures(df, **options, skipna=True) == [200]

    def test_it_is_blank_among_amounts(self, file):
        raw, labels = file
        assert raw.calib.labelled(labels, amounts="pay")["pay"].mean() == 200
        assert raw.calib.labelled(labels, not_asked=[".a", 999999])["pay"].mean() == 200

    def test_without_a_label_it_is_told_and_the_advice_works(self):
        raw, labels = pd.DataFrame({"pay": [100, 300, 999]}), meta({}, pay=[999])
        with pytest.warns(CalibWarning, match="no label in 'pay'.* amounts="):
            raw.calib.labelled(labels)
        assert raw.calib.labelled(labels, amounts=["pay"])["pay"].mean() == 200


CALLS = {
    "estimate": lambda c, **o: c.estimate("vote", stat="share", skipna=True, **o),
    "compare": lambda c, **o: c.compare("vote", stat="share", by="sex", **o),
    "independence": lambda c, **o: c.independence("vote", "sex", **o),
    "crosstab": lambda c, **o: c.crosstab("vote", **o),
    "crosstabs": lambda c, **o: c.crosstabs(["vote"], **o),
    "tabulate": lambda c, **o: c.tabulate("vote", **o),
    "totals": lambda c, **o: c.totals(["vote"], **o),
    "balance": lambda c, **o: c.balance(Shares({"vote": {"Red": 0.5}}, partial=True), **o),
    "rake": lambda c, **o: c.rake(Shares({"vote": {"Red": 0.5}}, partial=True), **o),
    "diagnose": lambda c, **o: c.diagnose(Shares({"vote": {"Red": 0.5}}, partial=True), **o),
}


class TestAsMissing:
    @pytest.mark.parametrize("call", CALLS)
    @pytest.mark.parametrize("named", [{"vote": [8, 9]}, [8, 9]], ids=["dict", "list"])
    def test_codes_that_labelled_has_replaced_are_told(self, call, named):
        df = LABELLED.assign(rooms=[8, 9] * 40)
        with pytest.warns(CalibWarning, match="names 8, 9.*holds labels, not codes") as caught:
            CALLS[call](df.calib, as_missing=named)
        assert len(caught) == 1

    @pytest.mark.parametrize("df", [RAW, LABELLED, RAW.astype(str)])
    @pytest.mark.parametrize("named", [[8, 9], ["don't know", "Refused"], ["8", "Refused"]])
    def test_with_the_metadata_codes_and_labels_both_work(self, df, named):
        options = {"labels": meta({"vote": VOTE}), "as_missing": {"vote": named}, "skipna": True}
        table = df.calib.tabulate("vote", census=True, **options)
        assert table.estimates.iloc[:, 0].tolist() == [0.5, 0.5]
        assert "  Red " in str(table)
        assert "Base: Those who answered, excluding Don't know, Refused\n" in str(table)

    def test_a_list_may_serve_a_table_that_holds_none_of_it(self):
        assert figures(RAW, "sex", as_missing=[8, 9]) == [0.5, 0.5]
        assert figures(LABELLED, "sex", as_missing=["Refused"]) == [0.5, 0.5]
        with pytest.warns(CalibWarning, match="names 77, but no column in use has"):
            figures(RAW.assign(id=range(80)), "sex", as_missing=[77])

    def test_a_list_that_cuts_into_a_scale_is_told(self):
        df, codes = pd.DataFrame({"trust": [*range(11), 88], "q": [1, 7, 8] * 4}), [8, 9, 88]
        with pytest.warns(CalibWarning, match="8 blank in 'trust', where it lies between 7 and 10"):
            figures(df, Numeric("trust"), as_missing=codes)
        assert figures(df, Numeric("trust"), as_missing={"trust": 88}) == [5]
        assert figures(df, Numeric("q"), as_missing=codes) == [4]

    @pytest.mark.parametrize("code", [np.inf, 1e17, 99.9])
    @pytest.mark.parametrize("dtype", ["float64", "Float64", "float32"])
    def test_any_number_may_be_named(self, code, dtype):
        df = pd.DataFrame({"q": pd.Series([code, 1, 3], dtype=dtype)})
        assert figures(df, Numeric("q"), as_missing=[df["q"][0]]) == [2]

    def test_odd_columns_that_are_not_in_use_do_no_harm(self):
        df = RAW.assign(half=np.float16(3), odd=[{"a": 1}, "b"] * 40).iloc[:, ::-1]
        assert figures(df, "sex", as_missing=[9]) == [0.5, 0.5]

    def test_draws_warn_once(self):
        totals = Totals({"sex": {"F": 50, "M": 50}}, se=1)
        with pytest.warns(CalibWarning, match="no column in use has") as caught:
            RAW.calib.draw_weights(totals, draws=3, as_missing=["Refusal"], rng=0)
        assert len(caught) == 1

    @pytest.mark.parametrize("named", [["DK"], {"modes": "dk"}])
    def test_it_takes_an_answer_out_of_lists(self, named):
        df = pd.DataFrame({"modes": ["car; bus", "bus; DK", "DK;", "car", None]})
        df["modes"] = df["modes"].str.split(";")
        table = df.calib.tabulate(AnyOf("modes"), as_missing=named, skipna=True, census=True)
        assert table.estimates.iloc[:, 0].tolist() == pytest.approx([2 / 3, 2 / 3])
        assert "Base: Those who answered, excluding those with only" in str(table)

    def test_a_number_taken_for_a_label_is_told(self):
        codes = {"q": {1: "0", 2: "1", 3: "2"}}
        df = pd.DataFrame({"q": [1, 2, 2, 3]}).calib.labelled(codes)
        with pytest.warns(CalibWarning, match="taken for the label '1'"):
            figures(df, Question("q"), as_missing=[1])
        assert figures(df, Question("q"), as_missing=["1"]) == [1 / 2, 1 / 2]
        assert figures(df, Question("q"), as_missing=[1], labels=meta(codes)) == [2 / 3, 1 / 3]
        with pytest.warns(CalibWarning, match="a code, and also the label of the code 2"):
            assert figures(df, Question("q"), as_missing="1", labels=meta(codes)) == [2 / 3, 1 / 3]

    def test_text_that_could_be_codes_or_labels_is_told(self):
        df, labels = pd.DataFrame({"q": list("112")}), meta({"q": {1: "2", 2: "1"}})
        question = Question("q", nets={"First": "1"})
        with pytest.warns(CalibWarning, match="could be its codes or its labels"):
            figures(df, "q", labels=labels)
        assert figures(df, question)[-1] == 2 / 3
        assert "2 66.7%" in " ".join(str(df.astype(int).calib.tabulate("q", labels=labels)).split())


class TestQuestions:
    @pytest.mark.parametrize(
        ("a", "b", "yes"),
        [([1, 2] * 2, ["1", "2", "1", "DK"], 1), (["Yes", "No"] * 2, ["yes", "no"] * 2, "Yes")],
    )
    def test_yes_is_found_in_each_column(self, a, b, yes):
        assert figures(pd.DataFrame({"a": a, "b": b}), AnyOf(["a", "b"], yes=yes)) == [0.5, 0.5]

    def test_a_column_that_is_coded_differently_is_told(self):
        df = pd.DataFrame({"a": ["Yes", "No"], "b": [1, 2], "c": "No"})
        assert figures(df, AnyOf(["a", "c"], yes="Yes")) == [0.5, 0]
        with pytest.warns(CalibWarning, match="none of the answers of 'b'.* list its answers too"):
            figures(df, AnyOf(["a", "b"], yes="Yes"))
        assert figures(df, AnyOf(["a", "b"], yes=["Yes", 1])) == [0.5, 0.5]

    def test_numerals_in_a_labelled_and_a_raw_column_are_told(self):
        raw, scale = pd.DataFrame({"a": [1, 2, 2, 2], "b": [1, 2, 2, 2]}), {1: "0", 2: "1"}
        df = raw.calib.labelled({"a": scale})
        with pytest.warns(CalibWarning, match="labels in 'a' but may be codes in 'b'. Label both"):
            figures(df, AnyOf(["a", "b"], yes="1"))
        assert figures(df.calib.labelled({"b": scale}), AnyOf(["a", "b"], yes="1")) == [0.75] * 2
        labels = meta({"a": scale, "b": scale})
        assert figures(df, AnyOf(["a", "b"], yes=2), labels=labels) == [0.75] * 2

    def test_true_and_false_as_labels_are_no_codes(self):
        labels, raw = meta({"q": {1: "False", 2: "True"}}), pd.DataFrame({"q": [2, 2, 2, 1]})
        for df in (raw, raw.calib.labelled(labels), raw.calib.labelled(labels).astype(str)):
            assert figures(df, AnyOf(["q"], yes="True"), labels=labels) == [0.75]

    def test_columns_that_word_one_code_differently_are_told(self):
        raw = pd.DataFrame({"a": [1, 2, 2, 2], "b": [1, 2, 2, 2]})
        labels = meta({"a": {1: "Good", 2: "Bad"}, "b": {1: "Good", 2: "Poor"}})
        with pytest.warns(CalibWarning, match="in 'b' its code means 'Poor'.* by its code"):
            figures(raw, Grid(["a", "b"], scores={"Good": 1, "Bad": 0}), labels=labels)
        assert (
            figures(raw, Grid(["a", "b"], scores={1: 1, 2: 0}), labels=labels)[2::3] == [0.25] * 2
        )
        mentions = AnyOf(["a", "b"], mentions=True)
        with pytest.raises(InputError, match="means 'Poor' in 'b', but 'Bad' elsewhere"):
            figures(raw, mentions, labels=labels)
        assert sorted(figures(raw.calib.labelled(labels), mentions)) == [0.25, 0.75, 0.75]

    def test_a_column_in_which_nobody_gave_the_answer_is_no_fault(self):
        assert figures(pd.DataFrame({"a": [1, 1], "b": 2}), AnyOf(["a", "b"], yes=1)) == [1, 0]

    def test_an_answer_that_is_missing_is_in_no_net(self):
        options = {"labels": meta({"vote": VOTE}), "as_missing": [8]}
        with pytest.raises(InputError, match="Those of as_missing= are not among them"):
            figures(RAW, Question("vote", nets={"Unsure": 8}), **options)

    def test_lists_on_an_index_that_repeats(self):
        df = pd.DataFrame({"m": [["a"], ["a", "b"], ["b"], []]}, [0, 0, 1, 1])
        assert (
            df.calib.tabulate(AnyOf("m"), interval="t").estimates.iloc[:, 0].tolist() == [0.5] * 2
        )

    def test_scores_may_tell_cases_apart_but_give_no_answer_two_values(self):
        df = pd.DataFrame({"q": list("aaaA")})
        assert figures(df, Question("q", scores={"a": 0, "A": 4}))[-1] == 1
        with pytest.raises(InputError, match="gives the answer 'Red' two values"):
            figures(RAW, Question("vote", scores={1: 0, "Red": 1}), labels=meta({"vote": VOTE}))

    def test_an_unknown_answer_is_refused_and_the_advice_works(self):
        question = Question("vote", nets={"Party": ["Red", "Blue"]})
        with pytest.raises(InputError, match=r"names 'Red', but the answers are 1, 2.* as labels="):
            figures(RAW, question)
        assert figures(RAW, question, labels=meta({"vote": VOTE}))[-1] == 0.5

    @pytest.mark.parametrize("options", [{"where": "adult"}, {"base": "Adults", "where": "adult"}])
    def test_any_of_takes_a_filter(self, options):
        df = pd.DataFrame({"tv": [True, False, True, True], "adult": [True, True, False, False]})
        assert figures(df, AnyOf(["tv"], **options)) == [0.5]

    @pytest.mark.skipif(not hasattr(pd, "col"), reason="pd.col came with pandas 3")
    def test_a_filter_may_be_an_expression(self):
        assert figures(RAW, Question("vote", where=pd.col("vote") < 8)) == [0.5, 0.5]
        with pytest.raises(InputError, match=r"takes one column or a Series, not a Expression\.$"):
            RAW.calib.estimate(pd.col("vote"))

    def test_raw_codes_are_printed_as_labels_in_both_axes_and_kept_in_frames(self):
        labels = meta({"vote": VOTE, "sex": {"F": "Women", "M": "Men"}})
        table = RAW.calib.tabulate(("sex", "vote"), "vote", labels=labels, census=True)
        df = RAW.calib.labelled(labels)
        assert str(table) == str(df.calib.tabulate(("sex", "vote"), "vote", census=True))
        assert table.cells["column_level"].unique().tolist() == ["All", 1, 2, 8, 9]


class TestNetsWithSigns:
    DF = pd.DataFrame({"q": ["For"] * 253 + ["Against"] * 197 + ["Unsure"] * 50, "w": 2.0})
    LEAD = Question("q", nets={"Lead": {"For": 1, "Against": -1}, "Decided": ["For", "Against"]})

    def test_it_is_a_difference_of_shares_with_its_multinomial_error(self):
        table = self.DF.calib.tabulate(self.LEAD, weight="w")
        lead = table.cells.set_index("level").loc["Lead"]
        assert lead["estimate"] == pytest.approx(0.112)
        assert lead["se"] == pytest.approx(np.sqrt((0.9 - 0.112**2) / 499))
        assert "Net: Lead 11.2% ±8.3" in " ".join(str(table).split())

    def test_counts_and_rounded_figures_give_their_own_difference(self):
        assert figures(self.DF, self.LEAD, weight="w", stat="total")[-1] == 112
        against, in_favour, *_, lead = figures(self.DF, self.LEAD, round_to=0.01)
        assert (in_favour, against, lead) == pytest.approx((0.51, 0.39, 0.12))

    def test_it_is_tested_as_the_mean_of_its_signs(self):
        df = self.DF.assign(g=np.arange(500) < 300, sign=[1] * 253 + [-1] * 197 + [0] * 50)
        lead, mean = (
            df.calib.tabulate(entry, "g", letters=True).cells.tail(3)[["se", "letters"]]
            for entry in (self.LEAD, Numeric("sign"))
        )
        assert lead.to_numpy().tolist() == mean.to_numpy().tolist()

    @pytest.mark.parametrize(("answer", "reach"), [("For", 2), ("Against", 2), ("Unsure", 1)])
    def test_if_all_agree_it_has_the_margin_of_the_exact_interval(self, answer, reach):
        df = pd.DataFrame({"q": pd.Categorical([answer] * 40, ["For", "Against", "Unsure"])})
        margin = df.calib.tabulate(self.LEAD).cells["moe"].iloc[-1]
        assert margin == pytest.approx(reach * (1 - 0.025 ** (1 / 40)))

    def test_it_rests_on_those_who_gave_its_answers(self):
        df = pd.concat([self.DF[251:254], self.DF[450:]])
        lead = df.calib.tabulate(self.LEAD, suppress=Suppress(min_n=30)).cells.iloc[-1]
        assert (lead["n"], lead["suppressed"]) == (3, True)
        nobody = Question("q", nets=self.LEAD.nets, where=lambda df: df["w"] < 0)
        assert np.isnan(figures(df, nobody, round_to=0.01)[-1])

    def test_where_it_has_no_meaning_it_is_refused(self):
        for options in ({"normalize": "index"}, {"values": "w"}):
            with pytest.raises(InputError, match="'Lead' of 'q' has signs"):
                figures(self.DF, self.LEAD, **options)
        with pytest.raises(InputError, match="has signs"):
            figures(self.DF, "w", self.LEAD)
        with pytest.raises(InputError, match="For other numbers, use scores="):
            figures(self.DF, Question("q", nets={"Lead": {"For": 2}}))


@pytest.mark.parametrize("outcome", [[0, 1], [2, 1]])
@pytest.mark.parametrize("call", ["estimate", "compare"])
def test_a_share_of_a_coded_outcome_is_told_and_the_advice_works(outcome, call):
    no, yes = outcome
    df = pd.DataFrame({"g": [0] * 200 + [1] * 800, "ill": [yes] * 40 + [no] * 880 + [yes] * 80})
    with pytest.warns(CalibWarning, match=r"pass df\['ill'\] == 1.* by='ill'"):
        getattr(df.calib, call)("ill", stat="share", by="g")
    within = df.calib.estimate(df["ill"] == 1, stat="share", by="g")["estimate"]
    assert within.tolist() == pytest.approx([0.2, 0.1])
    among = df.calib.estimate(df["g"].astype("category"), stat="share", by="ill")["estimate"]
    assert among[1].tolist() == pytest.approx([1 / 3, 2 / 3])
    df.calib.estimate(df["ill"] * 3, stat="share", by="g")


@pytest.mark.filterwarnings("error::pdcalib.CalibWarning")
def test_a_table_warns_only_of_intervals_that_it_prints():
    df = pd.DataFrame({"q": ["Yes", "No"] * 499 + ["Refused"] * 2, "w": [0.5, 1.5] * 500})
    df.calib.tabulate("q", weight="w")
    df[:10].calib.tabulate("q", weight="w", show="estimate")
    with pytest.warns(CalibWarning, match="reach outside 0 to 1"):
        df.calib.tabulate("q", weight="w", show=["estimate", "ci"])
    with pytest.warns(CalibWarning, match="too narrow"):
        df[:10].calib.tabulate("q", weight="w")
