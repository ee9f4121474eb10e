"""Numbers as people write them: `1.234,5`, `1 234`, `(12)`, `$12`, `12 kg`.

Every function takes trimmed text, with null for missing. The patterns say [0-9], because the
digits of all scripts take milliseconds to compile.
"""

import polars as pl

SWAP_MARKS = {",": ".", ".": ","}
CURRENCY = "$€£¥₹"
FOOTNOTE_MARKS = "*#†"
# A unit needs a symbol or a space, or else codes such as `3B` would pass for numbers.
UNIT = (
    rf"^[-+(]?([{CURRENCY}]) ?[-0-9.]"
    rf"|[0-9]\s?([%{CURRENCY}]|°[CF]?)$"
    r"|[0-9]\s([A-Za-zµΩ][A-Za-z/²³23]{0,5})$"
)
_OCTET = "(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])"
IP_ADDRESS = rf"^({_OCTET}\.){{3}}{_OCTET}$"


def parse(text: pl.Series, decimal: str, unit: str | None = None) -> pl.Series:
    """Floats, with null where the text is not a number with this decimal mark."""
    if unit:
        text = text.str.replace(unit, "", literal=True).str.strip_chars()
    look_alikes = {"\u2212": "-", "\u2013": "-", "\u2019": "'"}
    cell = (
        pl.first()
        .str.normalize("NFKC")
        .str.replace_many(look_alikes | (SWAP_MARKS if decimal == "," else {}))
        .str.strip_chars_end(FOOTNOTE_MARKS)
        .str.replace(r"^\((.+)\)$|^(.+)-$", "-${1}${2}")
    )
    western, indian = "([,' ][0-9]{3})+", "(,[0-9]{2})+,[0-9]{3}"
    grouped = cell.str.contains(rf"^[-+]?[1-9][0-9]{{0,2}}({western}|{indian})(\.[0-9]*)?$")
    cell = pl.when(grouped).then(cell.str.replace_all("[,' ]", "")).otherwise(cell)
    return text.to_frame().select(cell.cast(pl.Float64, strict=False)).to_series()


def parse_plain(text: pl.Series, decimal: str | None) -> pl.Series:
    """Much faster than `parse`, but gives null for anything but digits, sign, mark and exponent."""
    text = text.str.replace_many(SWAP_MARKS) if decimal == "," else text
    return text.cast(pl.Float64, strict=False)


def count_numbers(text: pl.Series, unit: str | None) -> int:
    """How many of the values are numbers, with either decimal mark."""
    if any(not parse_plain(text, mark).has_nulls() for mark in ".,"):
        return len(text)
    text = text.filter(text.str.contains(r"[0-9\uff10-\uff19]|(?i)^[-+]?inf"))
    return parse(text, ".", unit).fill_null(parse(text, ",", unit)).count() if len(text) else 0


def are_codes(text: pl.Series) -> bool:
    """Whether these are ids such as 00123, or IP addresses. The hour 08 is still a number."""
    if text.str.contains(IP_ADDRESS).sum() > len(text) / 2:
        return True
    return text.str.contains("^0[0-9]{2,}$").any() and not text.str.contains("[.,]").any()


def common_unit(text: pl.Series) -> str | None:
    """The currency sign or unit that most of the values carry."""
    marked = text.filter(text.str.contains(UNIT))
    if len(marked) <= len(text) / 2:
        return None
    groups = marked.str.extract_groups(UNIT).struct.unnest()
    units = groups.select(pl.coalesce(pl.all())).to_series()
    unit = units.mode()[0]
    return unit if (units == unit).sum() > len(text) / 2 else None


def shown_decimal(text: pl.Series) -> str | None:
    """The decimal mark that the values prove, if any. 1,234 and 1.234 prove nothing."""
    text = text.filter(~text.str.contains(IP_ADDRESS))
    votes = {mark: text.str.contains(_proof_of(mark)).sum() for mark in ".,"}
    mark = max(votes, key=votes.__getitem__)
    return mark if votes[mark] else None


def _proof_of(decimal: str) -> str:
    mark, other = f"[{decimal}]", f"[{SWAP_MARKS[decimal]}]"
    group = "[0-9]{3}"
    forms = (
        rf"([0-9'\s]|{other})*{mark}([0-9]{{1,2}}|[0-9]{{4,}})",  # 12.5
        rf"(0?|[0-9]{{4,}}|[0-9]+([^0-9{decimal}]{group})+){mark}{group}",  # 0.125 or 1,234.567
        rf"[0-9]+({other}{group}){{2,}}",  # 1,234,567
        rf"[0-9]{mark}[0-9]+[eE][-+]?[0-9]+",  # 1.234e5
    )
    return rf"^[-+(\u2212{CURRENCY} ]*({'|'.join(forms)})[^0-9.,]*$"
