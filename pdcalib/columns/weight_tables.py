"""Matching a table of weights, which has no record of its frame, to the rows of a frame."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pdcalib.arrays import Ints
from pdcalib.columns.identity import looks_renumbered
from pdcalib.columns.source import Source
from pdcalib.errors import warn


def locate_weights(weights: pd.DataFrame, source: Source, role: str) -> Ints:
    """The row of `weights` for each row of the source.

    They are matched by the source's own copy of these columns if it has one, and else by label.
    """
    if (rows := _rows_by_content(weights, source.frame)) is not None:
        return rows
    if looks_renumbered(source.frame.index, len(weights)):
        warn(
            f"{role}= has {len(weights):,} rows, and the frame only the first {source.length:,} "
            "labels. If the frame was renumbered, as by merge or reset_index, its rows get other "
            "rows' weights: keep the weights as columns of the frame instead. If not, select "
            "the same rows of the weights."
        )
    positions = pd.Series(np.arange(len(weights)), weights.index, copy=False)
    return np.asarray(source.align(positions, role))


def _rows_by_content(weights: pd.DataFrame, frame: pd.DataFrame) -> Ints | None:
    names = weights.columns
    if not (names.is_unique and frame.columns.is_unique and names.isin(frame.columns).all()):
        return None
    if frame.index.is_(weights.index):
        return None
    frame_hashes, weight_hashes = (_row_hashes(table, names) for table in (frame, weights))
    distinct, first = np.unique(weight_hashes, return_index=True)
    positions = pd.Index(distinct).get_indexer(frame_hashes)
    return first[positions] if positions.min() >= 0 else None


def _row_hashes(table: pd.DataFrame, names: pd.Index) -> np.ndarray:
    """A hash of each row's numbers. A blank is taken for 0, as files of half-samples mean it."""
    hashes = np.zeros(len(table), np.uint64)
    for name in names:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
        hashes = hashes * np.uint64(1_000_003) + pd.util.hash_array(np.nan_to_num(values) + 0.0)
    return hashes
