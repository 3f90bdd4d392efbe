"""Merging neighbouring classes until an area's totals hold (Thompson 1981)."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pdcalib.arrays import Bools, Floats, Ints, any_by, divide
from pdcalib.columns.labels.spelling import quoted, text
from pdcalib.columns.reader import Reader
from pdcalib.diagnosis.statuses import TotalStatus
from pdcalib.encoding.controls import Controls
from pdcalib.errors import InputError, some
from pdcalib.fitting.remedies.choices import Collapse
from pdcalib.fitting.remedies.repair import SUMMED, Keys, Repair, Sums
from pdcalib.solver.shared_rows import entrywise


def _flatten(nested: Any, depth: int = 0) -> tuple[list[Any], list[int]]:
    """The labels in order, and how deep in the hierarchy each gap between two of them lies."""
    if isinstance(nested, Mapping):
        nested = list(nested.values())
    if not isinstance(nested, list | tuple | range | pd.Index | np.ndarray):
        return [nested], []
    labels: list[Any] = []
    gaps: list[int] = []
    for branch in nested:
        more_labels, more_gaps = _flatten(branch, depth + 1)
        gaps += [depth] * bool(labels and more_labels) + more_gaps
        labels += more_labels
    return labels, gaps


@dataclass(frozen=True)
class _Ladder:
    """The order of one column's classes.

    Attributes
    ----------
    codes : (classes,)
    depth : (classes - 1,)
    column : (margins,), where the variable stands in each margin, or -1
    """

    name: Hashable
    labels: list[Any]
    codes: Ints
    depth: Ints
    column: Ints

    @classmethod
    def read(cls, name: Hashable, order: Any, reader: Reader, controls: Controls) -> _Ladder:
        variables = [margin.variables for margin in controls.margins]
        column = np.array([names.index(name) if name in names else -1 for names in variables])
        if (column < 0).all():
            raise InputError(f"Collapse: no margin has classes of {quoted(name)}.")
        labels, gaps = _flatten(order)
        codes = reader.vocabulary(name).find(pd.Index(labels, dtype=object))
        used = [m.classes[at] for m, at in zip(controls.margins, column, strict=True) if at >= 0]
        # A class that this file lacks is harmless, unless it is a misspelling of one it has.
        if (codes < 0).any() and not np.isin(np.concatenate(used), codes).all():
            unknown = [quoted(labels[position]) for position in np.flatnonzero(codes < 0)]
            listed = some(unknown, len(unknown))
            raise InputError(f"Collapse: {quoted(name)} has no class {listed}.")
        codes = reader.vocabulary(name).add(pd.Index(labels, dtype=object))
        if len(labels) < 2 or len(set(codes)) < len(codes):
            raise InputError(f"Collapse: list two or more classes of {quoted(name)}, each once.")
        return cls(name, labels, codes, np.array(gaps), column)

    def rungs(self, keys: Keys) -> Ints:
        """The place of each control's class in the order, or -1."""
        column = self.column[keys.margin]
        classes = np.where(column >= 0, keys.classes[np.arange(len(column)), column], SUMMED)
        return np.asarray(pd.Index(self.codes).get_indexer(classes))

    def describe(self, leader: Ints) -> str:
        """The merged groups in words, such as " age 1+2", from each class's group `leader`."""
        leaders = np.flatnonzero(np.bincount(leader) > 1)
        groups = [np.flatnonzero(leader == first) for first in leaders]
        merged = ["+".join(text(self.labels[rung]) for rung in rungs) for rungs in groups]
        return f" {self.name} {', '.join(merged)}" if merged else ""


class Collapser:
    """The `Collapse` remedy, ready to be applied to a `Repair`."""

    def __init__(self, choice: Collapse, reader: Reader, controls: Controls) -> None:
        self._choice = choice
        orders = choice.classes.items()
        self._ladders = [_Ladder.read(name, order, reader, controls) for name, order in orders]

    def __call__(self, repair: Repair) -> None:
        area_component = repair.plan.problem.area_component
        count = repair.plan.problem.n_components
        # For each component and class, the first class of the group that it is now in.
        leaders = [np.tile(np.arange(len(ladder.codes)), (count, 1)) for ladder in self._ladders]
        controls, counts = repair.encoded.controls, repair.encoded.incidence.counts
        members, units = entrywise(counts, np.ones(len(counts.data))), repair.encoded.units_in_cells
        is_count = controls.marked([margin.is_count for margin in controls.margins])
        rows = np.where(is_count, counts.T @ units, members.T @ units)
        touched = np.zeros(count, bool)
        while (merged := self._merge_once(repair, leaders, rows, area_component)).any():
            touched |= merged
        components = np.flatnonzero(touched)
        words = np.full(count, "collapse", object)
        for ladder, leader in zip(self._ladders, leaders, strict=True):
            patterns, pattern = np.unique(leader[components], axis=0, return_inverse=True)
            described = np.array([ladder.describe(p) for p in patterns], object)
            words[components] += described[pattern.ravel()]
        areas = touched[area_component]
        repair.record(areas, words[area_component[areas]])
        repair.note_extremes(self._choice.max_factor)

    def _urgency(self, repair: Repair, rows: Floats, area_component: Ints) -> tuple[Ints, Floats]:
        """Each control's grade (3 for no reason to merge) and a score within it; low goes first."""
        problem, choice = repair.plan.problem, self._choice
        extreme = any_by(area_component, repair.extreme(choice.max_factor), len(area_component))
        extreme = extreme[area_component[problem.control_area]]
        failing = repair.failing[problem.control_area]
        ratio = divide(problem.targets, problem.totals(problem.base), 1.0)
        ratio[problem.targets == 0] = 1
        low, high = repair.encoded.bounds.factor
        high = min(high, choice.max_factor or np.inf)
        used = ((rows > 0) | (problem.targets != 0)) & (problem.softness == 0)
        thin = used & ((rows < (choice.min_count or 0)) | (failing & (rows == 0)))
        strained = used & (extreme | (failing & ((ratio < low) | (ratio > high))))
        grade = np.select([thin, strained, used & failing], [0, 1, 2], 3)
        strain = np.maximum(ratio / min(high, 1e9), max(low, 0) / ratio)
        return grade, np.where(grade == 1, -strain, rows)

    def _merge_once(
        self, repair: Repair, leaders: Sequence[Ints], original_rows: Floats, area_component: Ints
    ) -> Bools:
        """Merge one pair of groups in every component that needs it; say which components did."""
        plan = repair.plan
        rows = plan.mixing.T @ original_rows
        component = area_component[plan.problem.control_area]
        grade, score = self._urgency(repair, rows, area_component)
        rungs = [ladder.rungs(plan.keys) for ladder in self._ladders]
        option = np.full(len(grade), -1)
        for position in reversed(range(len(rungs))):
            option[(rungs[position] >= 0) & (leaders[position][component, -1] > 0)] = position
        queue = np.flatnonzero((grade < 3) & (option >= 0))
        queue = queue[np.lexsort((score[queue], grade[queue], component[queue]))]
        weakest = queue[np.unique(component[queue], return_index=True)[1]]
        merged = any_by(component[weakest], np.ones(len(weakest), bool), len(leaders[0]))
        if not len(weakest):
            return merged
        changing = plan.exact_in(merged[area_component])
        classes = plan.keys.classes.copy()
        for position, ladder in enumerate(self._ladders):
            leader, rung = leaders[position], rungs[position]
            listed = np.flatnonzero(changing & (rung >= 0))
            sizes = np.zeros(leader.shape)
            np.add.at(sizes, (component[listed], rung[listed]), rows[listed])
            chosen = weakest[option[weakest] == position]
            _join_neighbour(ladder, leader, sizes, component[chosen], rung[chosen])
            column = ladder.column[plan.keys.margin[listed]]
            classes[listed, column] = ladder.codes[leader[component[listed], rung[listed]]]
        sources = np.flatnonzero(changing)
        keys = replace(plan.keys, classes=classes).take(sources)
        plan = plan.regrouped(~changing, [Sums(sources, keys, np.zeros_like(sources))])
        repair.adopt(plan, merged[area_component], TotalStatus.COLLAPSED)
        return merged


def _join_neighbour(
    ladder: _Ladder, leader: Ints, sizes: Floats, components: Ints, first: Ints
) -> None:
    """Join the groups led by `first` to their closer kin, or else to the smaller neighbour."""
    leaders = leader[components]
    last = len(ladder.codes) - 1
    following = (leaders <= first[:, None]).sum(axis=1)
    preceding = leaders[np.arange(len(leaders)), np.maximum(first - 1, 0)]
    kin_before = np.where(first > 0, ladder.depth[first - 1], -1)
    kin_after = np.where(following <= last, ladder.depth[following.clip(max=last) - 1], -1)
    smaller_before = sizes[components, preceding] <= sizes[components, following.clip(max=last)]
    backwards = (kin_before > kin_after) | ((kin_before == kin_after) & smaller_before)
    into, absorbed = np.where(backwards, preceding, first), np.where(backwards, first, following)
    leader[components] = np.where(leaders == absorbed[:, None], into[:, None], leaders)
