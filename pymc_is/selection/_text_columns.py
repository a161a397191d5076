"""Signs that a table was read wrongly: text that is no factor, and levels that are no levels."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

_MONTHS = (
    "january february march april may june july august september sept october november december"
)
_MONTH = rf"(?:{'|'.join(f'{name}|{name[:3]}' for name in _MONTHS.split())})\.?"
_DATE = re.compile(
    r"\b\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}(?!\d)|^\d{4}[-/](?:0\d|1[0-2])$|^\d{1,2}/\d{4}$"
    rf"|\d{{1,2}}:\d\d|\d(?:st|nd|rd|th)?[-/. ]*{_MONTH}(?![a-z])|\b{_MONTH}[-/, ]*\d"
    r"|^\d{4}[- ]?[qw]\d+$|^q\d[-/ ]\d{4}$|^\d{8}t\d|\d年\d"
)
_CURRENCY = r"(?:[a-z]{0,2}[$¢-¥₠-⃀]|usd|eur|gbp|chf|jpy|cny|inr|cad|aud|kr\.?|rs\.?)"
_QUANTITY = re.compile(
    rf"[-+−(<>≤≥~≈='\" ]*{_CURRENCY}?[-+− ]*[.,]?\d[\d.,'’ ]*(?:e[-+]?\d+)?"
    r"(?!(?:st|nd|rd|th)\b)(?:[^\d+]{1,16}[23]?)?"
)
_PLACEHOLDERS = {"-", "--", "–", "—", "?", "na", "n/a", "n.a", "nan", "null", "missing"}
#: Tags of HTML, a terminal's colour codes, and a fixed space.
_MARKUP = re.compile(r"</?[a-zA-Z][^<>]*>|&nbsp;|\x1b\[[\d;]*m")
_SPREADSHEET_ERROR = re.compile(r"#[a-z/0]+[!?]?")


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _shown(values: Iterable[str]) -> str:
    first = list(values)
    return ", ".join(map(repr, first[:4])) + (", ..." if len(first) > 4 else "")


def disguise(levels: Collection[str]) -> str | None:
    """Say what most of a text column's distinct values look like, if not like labels."""
    for pattern, kind, advice in (
        (_DATE.search, "dates or times", "Make numbers of them, such as days since the first"),
        (_QUANTITY.fullmatch, "numbers with units or signs", "Convert them to plain numbers"),
    ):
        found = [each for each in levels if pattern(_plain(each))]
        if 2 * len(found) > len(levels):
            return (
                f"looks like {kind} ({_shown(found[:2])}), stored as text. {advice}, or use "
                ".astype('category') if they are labels."
            )
    return None


def level_faults(levels: Iterable[str]) -> list[str]:
    """Describe levels that are one but for case or spaces, and those that stand for no value."""
    spellings, faults = defaultdict(list), []
    for level in levels:
        spellings[_plain(_MARKUP.sub("", level)).strip(".,;:*_'\"` ")].append(level)
    if twins := [level for each in spellings.values() if len(each) > 1 for level in each]:
        faults.append(
            f"has levels that differ only in case or spaces, or a stray mark ({_shown(twins)}), "
            "and each counts as a level of its own. Merge them, as with .str.strip().str.lower()."
        )
    blanks = [
        level
        for plain, each in spellings.items()
        if not plain or plain in _PLACEHOLDERS or _SPREADSHEET_ERROR.fullmatch(plain)
        for level in each
    ]
    if blanks:
        faults.append(
            f"has {_shown(blanks)} as a level, which looks like a missing value. If it is one, "
            "replace it with None."
        )
    return faults


def layout_faults(table: pd.DataFrame) -> list[str]:
    """Describe a saved index among the columns, and a last row that sums up the others."""
    faults = [
        f"Column {name!r} had no header in its file, as a saved index has. Drop or rename it."
        for name in table.columns
        if re.fullmatch(r"Unnamed: \d+", name)
    ]
    numbers = table.select_dtypes(["integer", "floating"])
    if len(numbers) > 5 and numbers.shape[1]:
        last, total = numbers.iloc[-1].astype(float), numbers.sum().astype(float)
        is_sum = np.isclose(2 * last, total, rtol=1e-3, atol=0) & (last != 0)
        if 2 * is_sum.sum() > len(is_sum) and (numbers.loc[:, is_sum].nunique() > 2).any():
            faults.append("The last row is the sum of the others. Drop it if it holds totals.")
    return faults
