"""The codebook of a public file: what each column holds, and how to use the weights."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from itertools import groupby

import numpy as np
import pandas as pd

from pdcalib.columns.codes import label_order
from pdcalib.columns.labels.answers import Coding
from pdcalib.columns.labels.spelling import printed, text
from pdcalib.errors import number, plural, some
from pdcalib.exports.coded_columns import without_absent
from pdcalib.public_use.disclosure.top_coding import TailCode
from pdcalib.public_use.matching import MatchedTotals
from pdcalib.public_use.replication.factors import FileReplicates
from pdcalib.public_use.replication.patterns import RHO
from pdcalib.public_use.tallies import KeptColumns
from pdcalib.public_use.weights import FileWeights
from pdcalib.variance.caveats import WORDING, Caveat

_LABELS_LISTED = 50
# A spreadsheet takes a cell that starts with one of these for a formula or an error.
_NOT_TEXT = ("=", "+", "-", "@", "#", "\t", "\r")


@dataclass
class Codebook:
    """The sentences about each column, as they are made. `notes` are for the lines of `setup`."""

    codings: Mapping[Hashable, Coding]
    notes: list[str] = field(default_factory=list)
    _sentences: dict[Hashable, list[str]] = field(default_factory=dict)

    def say(self, column: Hashable, sentence: str, *, note: bool = False) -> None:
        self._sentences.setdefault(column, []).append(sentence)
        self.notes += [sentence] * note

    def tail_code(self, code: TailCode) -> None:
        if code.coded.any():
            tied = ", and a few equal to it," * code.breaks_tie
            self.say(
                code.name,
                f"{code.end.capitalize()}-coded: amounts {code.beyond}{tied} are replaced by "
                f"their weighted mean, {number(code.mean)}.",
            )

    def weights(self, weights: FileWeights, totals: MatchedTotals, *, are_calibrated: bool) -> None:
        """Describe the weights. `are_calibrated` says that the replicates were, here or before."""
        self.say("weight", "Estimates the adjusted population.")
        if weights.is_coarsened:
            adjusted = ", calibrated" * bool(totals.size)
            self.say("weight", f"It is the mean of a group of weights{adjusted}.")
        if totals.size:
            margins = f", and its totals of {', '.join(totals.names)}" * bool(totals.names)
            self.say("weight", f"It reproduces the size of the source's population{margins}.")
        if (weights.inverse == 1).all():
            self.say("inverse_factor", "It is 1, since the file tells of no adjustment to undo.")
        elif are_calibrated and not totals.extract.arguments.census:
            self.say(
                "inverse_factor",
                "Multiply the weight by this for the unadjusted population. The replicates do not "
                "give the standard errors of such estimates, which may be much larger.",
            )
        else:
            self.say(
                "inverse_factor",
                "Multiply the weight, and each replicate weight, by this for the unadjusted "
                "population.",
            )
            if totals.size:
                self.say("inverse_factor", "That understates the errors of the matched totals.")

    def weight_sets(self, names: list[str]) -> None:
        count = len(names)
        for position, name in enumerate(names, 1):
            self.say(name, f"The weight under draw {position} of {count} of the uncertain totals.")
        rule = (
            f"The replicates leave out the error of the adjustment. To add it by Rubin's rules, "
            f"compute the estimate with each of {names[0]} to {names[-1]}. Their mean is the "
            f"estimate. With B the variance among them, of divisor {count - 1}, and U the variance "
            f"from the replicates, the whole variance is U + (1 + 1/{count}) B. It has "
            f"{count - 1} (1 + U / ((1 + 1/{count}) B))^2 degrees of freedom, or those of U if "
            "fewer."
        )
        self.say("weight", rule, note=True)
        self.say(names[0], rule)

    def replicates(self, replicates: FileReplicates | None, noun: str) -> None:
        if replicates is None:
            self.notes.append(
                f"The file has no replicates. These standard errors take its {noun}s for a simple "
                "sample, and leave out any clustering, strata and weighting."
            )
            return
        columns = replicates.columns
        names, dof = columns.names, number(columns.df)
        for position, name in enumerate(names, 1):
            self.say(name, f"Replicate weight {position} of {len(names)}.")
        self.notes.append(f"The standard errors come from {plural(len(names), 'replicate')}.")
        factor, call = f"4/{len(names)}", f'Replicates(columns, "fay", rho={RHO}, df={dof})'
        if replicates.patterns is None:
            runs = [(f"{scale:.12g}", len([*run])) for scale, run in groupby(columns.scale)]
            factor, scale = runs[0][0], runs[0][0]
            if len(runs) > 1:
                factor, scale = (
                    "1, after multiplying each by its scale",
                    " + ".join(f"[{s}] * {n}" for s, n in runs),
                )
                for name, of_one in zip(names, columns.scale, strict=True):
                    self.say(name, f"Its scale is {of_one:.12g}.")
            center = ', center="mean"' * (columns.center == "mean")
            call = f'Replicates(columns, "{columns.method}", scale={scale}, df={dof}{center})'
        self.say(
            "weight",
            f"For a variance, compute the estimate with each of {names[0]} to {names[-1]} in its "
            "place, and multiply the sum of their squared differences from "
            f"{'their mean' if columns.center == 'mean' else 'the estimate'} by {factor}. "
            f"Intervals take Student's t with {dof} degrees of freedom. In pdcalib that is {call}.",
        )

    def caveats(self, caveats: Caveat) -> None:
        for footnote in dict.fromkeys(WORDING[caveat].footnote for caveat in caveats):
            self.say("weight", footnote, note=True)

    def frame(self, data: pd.DataFrame, shown: KeptColumns) -> pd.DataFrame:
        """A row for each column of the file."""
        about = (" ".join(self._sentences.get(name, ())) for name in data.columns)
        columns = {
            "type": [str(dtype) for dtype in data.dtypes],
            "values": [_as_text(self._say_values(column, shown)) for _, column in data.items()],
            "missing": [
                int(shown.columns[n].isna().sum()) if n in shown.columns else 0 for n in data
            ],
            "description": [*map(_as_text, about)],
        }
        names = [_as_text(name) if isinstance(name, str) else name for name in data.columns]
        return pd.DataFrame(columns, pd.Index(names, name="column", tupleize_cols=False))

    def _say_values(self, column: pd.Series, shown: KeptColumns) -> str:
        name = column.name
        labels = without_absent(column, self.codings[name]).labels if name in self.codings else {}
        if name not in shown.columns or shown.holds_amounts(name):
            named = [f"{printed(code)} = {text(label)}" for code, label in labels.items()]
            numbers = column.to_numpy(float, na_value=np.nan)
            span = f"{number(np.fmin.reduce(numbers))} to {number(np.fmax.reduce(numbers))}"
            return some(
                [f"from {span}" if span[0] == "-" else span, *named], 1 + len(named), _LABELS_LISTED
            )
        coded = shown.coded(name)
        values = coded.labels[pd.unique(coded.codes)].dropna()
        described = (
            f"{printed(value)} = {text(labels[value])}" if value in labels else text(value)
            for value in values[label_order(values)]
        )
        return some(described, len(values), _LABELS_LISTED)


def _as_text(cell: str) -> str:
    """The cell, after an apostrophe if a spreadsheet would not take it for text."""
    return f"'{cell}" if cell.startswith(_NOT_TEXT) else cell
