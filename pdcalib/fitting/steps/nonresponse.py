"""The steps for unknown eligibility and for nonresponse."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from pdcalib.arguments import forms
from pdcalib.arguments.calls import checked_constructor
from pdcalib.arrays import Floats, Ints
from pdcalib.columns.codes import encode_column
from pdcalib.columns.numerals import is_number
from pdcalib.columns.source import Column, Columns
from pdcalib.errors import InputError, check_unused
from pdcalib.fitting.steps.base import AppliedStep, ReplicateBlock, Replicator
from pdcalib.fitting.steps.chain import Chain, Step
from pdcalib.fitting.steps.descriptions import say_crossed, say_list
from pdcalib.fitting.steps.phases import JOINED, CellAdjustment, CellLimits, Phase
from pdcalib.fitting.steps.propensity import Predictors, PropensityModel
from pdcalib.fitting.steps.quantiles import AreaQuantiles

# Each class takes a pass over the units, in every replicate. Five or ten are usual.
MAX_PROPENSITY_CLASSES = 1000
# Propensities this close are equal. A judgement: a thousand times the tolerance of their fit.
_TIED = 1e-8
# None is refused, as it could mean the default or False.
_WEIGHTED = forms.STRICT_FLAG.with_hint("The weights go in weight= of the fit.")


def _check_max_factor(max_factor: float | None) -> None:
    if max_factor is not None and not (is_number(max_factor) and max_factor > 1):
        raise InputError(f"max_factor={max_factor!r} must be a number above 1.")


@checked_constructor()
@dataclass(frozen=True, eq=False)
class Eligibility(Step):
    """The weight of cases whose eligibility is unknown goes to all the others in their cell.

    Parameters
    ----------
    resolved : boolean column
        True where it is known whether the case is eligible, whichever way that fell.
    cells, min_count, max_factor
        As in `Nonresponse`.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"resolved": [True, True, False], "d": [10, 30, 20]})
    >>> df.calib.rake(weight="d", steps=[pdcalib.Eligibility("resolved")]).tolist()
    [15.0, 45.0, 0.0]
    """

    resolved: Column
    _: KW_ONLY
    cells: Columns | None = None
    min_count: int | None = None
    max_factor: float | None = None

    def __post_init__(self) -> None:
        _check_max_factor(self.max_factor)

    def _apply(self, chain: Chain) -> tuple[AppliedStep, Replicator]:
        phase = Phase.read(chain.incoming(), "resolved cases", self.resolved, "resolved")
        return phase.adjust_in_cells(self.cells, "cells", (self.min_count, self.max_factor))

    def _describe(self, chain: Chain) -> str:
        cells = chain.say_within(self.cells)
        return f"Cases whose eligibility was resolved took over the weight of the others{cells}."


@checked_constructor(weighted=_WEIGHTED)
@dataclass(frozen=True, eq=False)
class Nonresponse(Step):
    """Respondents stand in for nonrespondents, by weighting cells or by a propensity model.

    Parameters
    ----------
    responded : boolean column
        True for the units that responded.
    cells : column or list of columns, optional
        Respondents take over the weight of their cell. Cells lie within the `by` areas.
    predictors : column or list of columns, optional
        In place of `cells`: weights are divided by the propensities of a logistic regression,
        fitted in each area. Text, categories and up to 20 distinct integers are classes, and
        other numbers enter linearly. Only the rows that take part in the step decide that. A tuple
        of columns is their cross-classification.
    classes : int, optional
        Cut the propensities at their quantiles into this many cells, at most 1,000, and adjust
        within those. Equal propensities share a cell.
    weighted : bool
        Whether the model, or the response rates of `cells`, use the weights.
    among : boolean column, optional
        Only these rows take part. The others, such as the ineligible, keep their weight.
    min_count, max_factor : number, optional
        A cell with fewer respondents, or a larger factor, is joined to its neighbour in the order
        of the labels. The last column of `cells` gives way first. Joining cells whose response
        rates plainly differ brings a warning.

    Examples
    --------
    >>> import pandas as pd, pdcalib
    >>> df = pd.DataFrame({"sex": list("FFFMM"), "responded": [1, 1, 0, 1, 0]})
    >>> df.calib.rake(steps=[pdcalib.Nonresponse("responded", cells="sex")]).tolist()
    [1.5, 1.5, 0.0, 2.0, 0.0]
    """

    responded: Column
    _: KW_ONLY
    cells: Columns | None = None
    predictors: Columns | None = None
    classes: int | None = None
    weighted: bool = True
    among: Column | None = None
    min_count: int | None = None
    max_factor: float | None = None

    def __post_init__(self) -> None:
        _check_max_factor(self.max_factor)
        if self.predictors is None:
            check_unused("without predictors=", classes=self.classes)
            return
        check_unused("with predictors=", cells=self.cells)
        if isinstance(self.predictors, list | tuple | pd.Index) and not len(self.predictors):
            raise InputError("predictors= needs one or more columns.")
        if self.classes is None:
            limits = {"min_count": self.min_count, "max_factor": self.max_factor}
            check_unused("with predictors=, unless classes= makes cells of them", **limits)
        else:
            if self.classes > MAX_PROPENSITY_CLASSES:
                raise InputError(
                    f"classes={self.classes} is over the limit of {MAX_PROPENSITY_CLASSES:,}. "
                    "Five are usual. To give each unit its own factor, leave classes= out."
                )

    def _apply(self, chain: Chain) -> tuple[AppliedStep, Replicator]:
        incoming, limits = chain.incoming(), (self.min_count, self.max_factor)
        phase = Phase.read(incoming, "respondents", self.responded, "responded", self.among)
        if self.predictors is None:
            return phase.adjust_in_cells(self.cells, "cells", limits, weighted=self.weighted)
        predictors = Predictors.read(phase, self.predictors)
        model = PropensityModel.of(phase, predictors, weighted=self.weighted)
        if self.classes is not None:
            return _adjust_in_classes(phase, model, self.classes, limits)
        model.check_represented(incoming)
        return phase.applied(model, model.factors, predictors.remarks), model.replicated

    def _describe(self, chain: Chain) -> str:
        reader, sentence = chain.reader, "Respondents took over the weight of nonrespondents"
        if self.predictors is None:
            sentence += f"{chain.say_within(self.cells)}."
        else:
            crossed = isinstance(self.predictors, tuple)
            terms = [self.predictors] if crossed else reader.listed(self.predictors)
            names = say_list(say_crossed(reader, term) for term in terms)
            if self.classes is None:
                sentence = "Respondents' weights were divided by their"
            else:
                sentence += f" within {self.classes} classes of the"
            sentence += f" chance of responding, from a logistic regression on {names}"
            sentence += f"{chain.say_within()}."
        if self.among is None:
            return sentence
        among = say_crossed(reader, self.among)
        return f"{sentence} Cases that are not marked as {among} kept their weight."


def _adjust_in_classes(
    phase: Phase, model: PropensityModel, count: int, limits: CellLimits
) -> tuple[AppliedStep, Replicator]:
    """The step whose cells are `count` classes of the propensity, cut anew in each replicate."""
    areas = phase.incoming.areas
    adjustment, classes = _cut_classes(phase, count, model.propensities, phase.incoming.weights)

    def describe(unit: int) -> str:
        area = areas.each().describe(areas.of_unit[unit])
        return ", ".join(filter(None, [area, f"propensity class {classes[unit] + 1}"]))

    def replicated(block: ReplicateBlock) -> Floats:
        weights = model.propensities_in(block)
        for column, before in enumerate(block.weights.T):
            recut = _cut_classes(phase, count, np.array(weights[:, column]), np.array(before))[0]
            recut = recut.merged(recut.groups_to_join(*limits))
            weights[:, [column]], emptied = recut.applied_to(*[recut.before[:, None]] * 2)
            block.report(JOINED, emptied + column)
        return weights

    variables = model.predictors.variables[1:]
    joined, into, remarks = phase.with_weak_cells_joined(adjustment, limits, describe, variables)
    numbers = pd.Series(phase.incoming.units.to_rows(classes + 1), name="propensity class")
    cells = phase.labelled(adjustment.cells, into, [encode_column(numbers)])
    remarks = [*model.predictors.remarks, *remarks]
    return phase.applied(joined, joined.factors, remarks, cells), replicated


def _cut_classes(
    phase: Phase, count: int, propensities: Floats, weights: Floats
) -> tuple[CellAdjustment, Ints]:
    """The adjustment within classes of the propensity, and each unit's class.

    The cuts are the unweighted quantiles of each area. A tie goes to the lower class.
    """
    areas, live = phase.incoming.areas, phase.taking_part & (weights != 0)
    quantiles = AreaQuantiles(propensities, 1.0 * live, areas.of_unit, areas.size)
    classes = np.zeros(len(live), np.intp)
    for cut in range(1, count):
        classes += propensities > (quantiles.at(cut / count) + _TIED)[areas.of_unit]
    return CellAdjustment(phase.cells([classes]), phase.flagged, weights), classes
