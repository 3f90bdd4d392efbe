"""The call that a refusal suggests. It is complete only if it has been tried, and succeeded."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from pdcalib.columns.labels.spelling import quoted
from pdcalib.errors import InputError, some
from pdcalib.totals_files.arguments import FileArguments
from pdcalib.totals_files.cells.grids import CellGrid
from pdcalib.totals_files.clues import Clues
from pdcalib.totals_files.overview import Overview, has_ranges, overviews, say_sheets
from pdcalib.totals_files.refusals import Choice, ChoiceError, LayoutError

_MOST_TRIES, _DROPPING = 8, Choice("drop_others", [True])
Attempt = Callable[[FileArguments], object]


class _OpenChoice:
    """What stands in a suggested call for a value that the user must choose."""

    def __repr__(self) -> str:
        return "..."


def with_advice(
    error: InputError,
    grids: list[CellGrid],
    clues: Clues,
    arguments: FileArguments,
    attempt: Attempt,
) -> InputError:
    """The error, with what the file holds and the call to make. `attempt` makes a call."""
    parts, choices = [str(error)], [error.choice] if isinstance(error, ChoiceError) else []
    if any(grid.garbled for grid in grids):
        parts.append("The file is not Unicode. If its letters look wrong, pass encoding=.")
    # A guess that leaves a choice of numbers may well have missed a variable.
    is_lost = not arguments.classes and any(c.option in ("values", "where") for c in choices)
    if is_lost or isinstance(error, LayoutError):
        likely = overviews(grids, clues, arguments)
        parts += [*say_sheets(grids), *likely[0].lines()]
        if not arguments.classes:
            parts += _say_places(likely[0], clues)
            parts += _say_call(*_stated(arguments, likely, clues, len(grids)), attempt)
    elif choices:
        parts += _say_call(arguments, choices, attempt)
    return InputError("\n".join(parts), failure_cases=error.failure_cases)


def _say_places(overview: Overview, clues: Clues) -> Iterator[str]:
    yield 'Say where each variable stands: under a heading, or in "column B", "row 8" or "sheet".'
    unplaced = (name for name in clues.class_names if name not in overview.places)
    if unseen := [quoted(name) for name in unplaced if not clues.is_amount(name)]:
        yield (
            f"If the file has {some(unseen, len(unseen))} in other words, or inside longer labels, "
            "add that to classes= and labels=, and for ranges to bands=."
        )


def _stated(
    arguments: FileArguments, likely: list[Overview], clues: Clues, sheets: int
) -> tuple[FileArguments, list[Choice]]:
    """The arguments with the places that are known, and the choices that are then left."""
    places, choices = likely[0].places, list[Choice]()
    bands = [name for name in places if has_ranges(name, clues)]
    stated = replace(arguments, columns=None, bands=bands[0] if len(bands) == 1 else bands or None)
    if sheets > 1 and "sheet" not in places.values() and arguments.sheet_name is None:
        choices.append(Choice("sheet_name", [overview.grid.sheet for overview in likely]))
    if arguments.drop_others is None:
        choices.append(_DROPPING)
    return stated, [Choice("classes", [places] if places else []), *choices]


def _say_call(arguments: FileArguments, choices: list[Choice], attempt: Attempt) -> Iterator[str]:
    """The call with ... for each open choice. Later choices show up as earlier ones are tried."""
    fault: InputError | None = None
    for _ in range(_MOST_TRIES):
        if not all(choice.values for choice in choices):
            break
        try:
            attempt(arguments.given((choice, choice.values[0]) for choice in choices))
            fault = None
            break
        except InputError as error:
            fault = error
            if not isinstance(error, ChoiceError) or error.choice in choices:
                break
            choices = [*choices, error.choice]
    # drop_others=True also turns off the check of sums, so it stays only if it is needed.
    if fault is None and _DROPPING in choices and all(choice.values for choice in choices):
        with suppress(InputError):
            fewer = [choice for choice in choices if choice != _DROPPING]
            attempt(arguments.given((choice, choice.values[0]) for choice in fewer))
            choices = fewer
    call = arguments.given((c, _OpenChoice() if c.is_open else c.values[0]) for c in choices)
    options = call.as_written()
    is_unfinished = fault is not None and not any(choice.is_open for choice in choices)
    yield f"Try\n  read_totals(file, {', '.join(options + ['...'] * is_unfinished)})"
    for option, values, key in (choice for choice in choices if choice.is_open and choice.values):
        entry = "" if key is None else f"[{key!r}]"
        yield f"{option}{entry} may be {some(map(repr, values), len(values), 12)}."
    if fault is not None:
        yield f"One such call was tried, and met this: {fault}"
