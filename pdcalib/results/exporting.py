"""A fit as a survey for other programs: its weights with their whole error, or else its design."""

from __future__ import annotations

import numpy as np

from pdcalib.columns.reader import Reader
from pdcalib.design.from_frame import read_sample
from pdcalib.design.sample_design import SampleDesign
from pdcalib.errors import plural, warn
from pdcalib.exports.survey import ExportedSurvey, ReplicateColumns, design_columns
from pdcalib.results.fitted_sample import FittedSample
from pdcalib.variance.caveats import NO_CAVEAT, WORDING, Caveat, nonresponse_caveat, say_parts
from pdcalib.variance.replication.added import added_replicates
from pdcalib.variance.replication.matrix import ReplicateMatrix
from pdcalib.variance.replication.replicates import Replicates


def exported(fitted: FittedSample, replicates: Replicates | None) -> ExportedSurvey:
    fitted.check_no_donors("export or setup")
    fitted.check_not_skipped("export it")
    if replicates is not None:
        return _with_replicates(fitted, replicates)
    return _of_census(fitted) or _with_design(fitted)


def _of_census(fitted: FittedSample) -> ExportedSurvey | None:
    """Replicates for a census with errors of another kind, as it has no sample to resample."""
    sample, rows = fitted.drawing.sample, np.arange(len(fitted.weights))
    if sample is None or any(stage.fpc.any() for stage in sample.stages):
        return None
    linearisation = fitted.linearisation(rows, [], sample.inclusion, replicated=True)
    if not (added := list(added_replicates(linearisation, 1.0))):
        return None
    weights = (
        fitted.weights[:, None] + np.hstack([part.moves for part in added])[fitted.units.of_row]
    )
    scale = np.concatenate([np.full(part.moves.shape[1], part.scale) for part in added])
    parts = Caveat.SOFT_TOTALS if fitted.has_uncertain_totals else NO_CAVEAT
    parts |= Caveat.PHASES if linearisation.phases else NO_CAVEAT
    note = f"This is a census. Its {len(scale)} replicates carry {say_parts(parts)}."
    columns = ReplicateColumns(weights, scale, "fay", "estimate", len(scale) - 1.0)
    return ExportedSurvey(fitted.weights, [note, *_say_caveats(fitted.caveats)], columns)


def _with_replicates(fitted: FittedSample, replicates: Replicates) -> ExportedSurvey:
    matrix, rows = ReplicateMatrix(replicates, Reader(fitted.frame)), np.arange(len(fitted.weights))
    count, lacking = len(matrix.names), fitted.left_out_of_replicates()
    blocks, scales = (
        [block for _, block in matrix.blocks()],
        [np.broadcast_to(replicates.scale, count)],
    )
    linearisation = fitted.linearisation(rows, [], fitted.drawing.inclusion, replicated=True)
    notes = [f"The standard errors come from {plural(count, 'replicate')} ({replicates.method})"]
    notes[0] += "." if fitted.weighting.is_given else ", which allow for the weighting."
    if lacking:
        centre = matrix.means[0] if replicates.center == "mean" else fitted.weights
        lost = fitted.share_lost_to_shrinking * (Caveat.PHASES in lacking)
        for moves, scale in added_replicates(linearisation, lost):
            blocks.append(centre[:, None] + moves[fitted.units.of_row])
            scales.append(np.full(moves.shape[1], scale))
        if more := sum(map(len, scales[1:])):
            notes.append(f"Another {more} carry {say_parts(lacking)}.")
    notes += _say_caveats(matrix.caveats | fitted.caveats)
    if effects := fitted.effects_on_replicates(fitted.weights, linearisation, replicates.method):
        notes += _say_caveats(effects.possible_caveats, "This may hold for some figures. ")
    weighted = np.where(fitted.weights != 0, 0, -1)
    dof = min(float(matrix.clusters(fitted.weights).dof(weighted, 1)[0]), count) or 1.0
    weights = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
    columns = ReplicateColumns(
        weights, np.concatenate(scales), replicates.method, replicates.center, dof
    )
    return ExportedSurvey(fitted.weights, notes, columns)


def _say_caveats(caveats: Caveat, lead: str = "") -> list[str]:
    return list(dict.fromkeys(lead + WORDING[caveat].footnote for caveat in caveats))


def _with_design(fitted: FittedSample) -> ExportedSurvey:
    origin, design, sample = (
        fitted.origin,
        fitted.drawing.design or SampleDesign(),
        fitted.drawing.sample,
    )
    if sample is None:
        sample = read_sample(
            Reader(origin.frame), origin.units, origin.base != 0, design, stated=False
        )
    rows = fitted.in_origin(np.arange(len(fitted.weights)))
    stages, columns = design_columns(fitted.frame, design, sample, rows)
    psus = [stage.psu_of_row[rows] for stage in sample.stages[: len(stages)]]
    is_part = any(
        len(np.unique(psu[psu >= 0])) < s.n_psus
        for psu, s in zip(psus, sample.stages, strict=False)
    )
    omissions = {
        "the calibration, which mostly makes them too large": bool(fitted.weighting.calibrations),
        "the adjustments for nonresponse or subsampling, which may make them too small or too "
        "large": fitted.has_phases,
        "the trimming": any(
            step.limits_weights and step.outcome is None for step in fitted.weighting.steps
        ),
        f"{say_parts(Caveat.SOFT_TOTALS)}, which makes them too small": fitted.has_uncertain_totals,
        "the PSUs that have no row in this file, which may make them far too small": is_part,
    }
    if is_part and fitted.is_filtered:
        warn(
            "The frame is a part of the sample, and lacks some of its PSUs. Standard errors from "
            "its design columns may be far too small, or fail. Export the fit of the whole sample, "
            "and select the part in the other program."
        )
    notes = ["The standard errors come from the sample design, and take the weights as given."]
    if left_out := [words for words, applies in omissions.items() if applies]:
        notes.append(f"They leave out {'; and '.join(left_out)}.")
        notes.append("For the fit's own errors, make the weights with replicates= from the start.")
    caveats = fitted.caveats
    if sample.is_finite:
        caveats |= nonresponse_caveat(sample.inclusion, origin.base)
    return ExportedSurvey(fitted.weights, [*notes, *_say_caveats(caveats)], None, stages, columns)
