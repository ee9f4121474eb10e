"""Among the rows above the data, find the names and the rows that say more about them."""

import re
from collections.abc import Sequence

from adaptree.tables.cells import is_label, is_prose, is_rule, is_units
from adaptree.tables.shape import SAMPLE_ROWS, Row, Shape, filled_length

TIME_NAME = re.compile(r"(date|time|stamp|year|month|day|period|datum|[ _/])+", re.IGNORECASE)


def find_header(shape: Shape, rows: Sequence[Row], top: int, anchor: int) -> int | None:
    """The fullest row of names in the last paragraph that has one. The first wins a tie.

    It is sought from `top` to `anchor`, which is the first row of data.
    """
    if not shape.value_columns:
        wide = (at for at, row in enumerate(rows) if shape.is_wide(row))
        plain = [at for at in wide if not shape.is_comment(rows[at])]
        return max(plain, key=lambda at: shape.fits(rows[at]), default=None)
    merits: dict[int, tuple[int, ...]] = {}
    markers = _markers(shape, rows[anchor:])
    paragraph, is_first = 0, True  # A gap, a note or a row with values ends a paragraph.
    for at in range(top, anchor):
        row, cells, words = rows[at], rows[at].cells, shape.words(rows[at])
        paragraph += at > top and row.line > rows[at - 1].line + 1
        if shape.is_comment(row) or not shape.is_wide(row) or markers.intersection(words):
            continue
        is_note = is_label(cells) or (shape.spaced and is_prose(cells))
        fits = shape.fits(row) or filled_length(cells) == shape.used_columns
        if has_values := shape.count_values(row) > 0:
            # Under names, it is data or else a setting such as `Decimals,4`, which may have more
            # names below it. Names with an empty corner have none.
            is_under_names = fits and any(shape.is_names(rows[above]) for above in merits)
            has_corner = any(not rows[above].cells[0] for above in merits)
            if has_corner if shape.is_labelled(row) else is_under_names:
                break
            # Only in the first full row may a word among values be a name, as in `y,400,402`.
            may_name = is_first and fits and all(map(shape.fits, rows[at + 1 : at + 2]))
            may_name &= not is_note
        elif at - 1 in merits and is_units(cells) and row.line == rows[at - 1].line + 1:
            continue
        else:
            may_name = fits or not (is_note or is_prose(cells, False) or _is_far_off(shape, row))
        if may_name and words:
            distinct, is_marked = len(set(filter(None, cells))), cells[0].startswith("#")
            names_time = bool(TIME_NAME.fullmatch(cells[0]))
            merits[at] = fits, not is_note, paragraph, distinct, not is_marked, names_time
        paragraph += has_values or is_note
        is_first &= not (fits or has_values) or (is_note and not fits)

    best = max(merits, key=merits.__getitem__, default=None)
    commented = _commented_header(shape, rows[:anchor])
    if best is None or commented is None:
        return commented if best is None else best
    is_sure = all(merits[best][:2]) and not is_prose(rows[best].cells, False)
    return best if is_sure else max(best, commented)


def _markers(shape: Shape, data: Sequence[Row]) -> set[tuple[int, str]]:
    """Words that the data has among its values, such as ND. A row with one of them is data."""
    valued = (row for row in data[:SAMPLE_ROWS] if shape.fits(row) and shape.count_values(row))
    return {word for row in valued for word in shape.words(row)}


def _is_far_off(shape: Shape, row: Row) -> bool:
    """Split at blanks, any title has several cells, so there the width must be about right."""
    return shape.spaced and not shape.width - 1 <= len(row.cells) <= shape.width + 2


def _commented_header(shape: Shape, rows: Sequence[Row]) -> int | None:
    """NumPy writes the names as a comment. Between blanks, only the last one can be trusted."""
    comments = {
        at: cells
        for at, row in enumerate(rows)
        if shape.is_comment(row) and not is_rule(cells := _without_comment_mark(shape, row.cells))
    }
    order = sorted(comments, key=lambda at: (not is_units(comments[at]), at), reverse=True)
    for at in order[: 1 if shape.spaced else None]:
        cells = comments[at]
        is_text = is_label(cells) or is_prose(cells if shape.spaced else cells[:1], shape.spaced)
        # Alone, `# a y` over three columns names the first one `#`.
        fits = len(cells) == shape.width or (len(rows) == 1 and shape.fits(rows[0]))
        if fits and not is_text and not shape.count_values(Row(0, cells)):
            return at
    return None


def rows_under_header(shape: Shape, rows: Sequence[Row], data: Sequence[Row]) -> Sequence[Row]:
    """Those of the rows under the names that say more about the columns, as units do."""
    markers = _markers(shape, data)
    end, has_settings = 0, False
    for at, row in enumerate(rows if data else rows[:-1]):
        cells, words, values = row.cells, shape.words(row), shape.count_values(row)
        if shape.is_comment(row):
            continue
        is_note = is_label(cells) and (shape.is_labelled(row) or not values)
        if is_rule(cells) or set(cells) == {"", "-"}:  # A dash also stands for no unit.
            end = at + 1
        elif not words or markers.intersection(words):
            break
        elif is_note or (is_units(cells) and len(words) > values):
            end = at + 1
        elif values and shape.is_labelled(row):  # `Decimals,4` alone could be a bad row of data.
            end, has_settings = (at + 1 if has_settings and end else end), True
        # So could one plain word.
        elif values or (len(words) == 1 and all(cells) and not end and _is_plain(words[0][1])):
            break
        else:
            end = at + 1
    return rows[:end]


def _is_plain(word: str) -> bool:
    return word.isalnum() and len(word) > 2


def header_cells(shape: Shape, header: Row, top: Sequence[Row]) -> list[str]:
    """`top` holds all rows above the data."""
    cells = header.cells
    if shape.is_comment(header) and not (cells[0] == "#" and shape.fits(header)):
        cells = _without_comment_mark(shape, cells)
    if shape.spaced and len(cells) == shape.width - 1:
        return ["", *cells]  # R writes no name for its row names.
    # Under several rows of names, pandas gives the name of its index a row of its own.
    *levels, (index, *others) = (row.cells for row in top)
    is_whole = all(len(level) == shape.width and all(level[1:]) for level in levels)
    if len(levels) > 1 and is_whole and others and not any(others) and _is_plain(index):
        if len(set(cells)) < len(cells):
            cells = list(map(" ".join, zip(*levels, strict=True)))
        return [index, *cells[1:]]
    return cells


def _without_comment_mark(shape: Shape, cells: list[str]) -> list[str]:
    return cells[1:] if shape.spaced else [cells[0].lstrip("# "), *cells[1:]]
