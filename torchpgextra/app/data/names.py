"""When two spellings mean the same column or the same value, and how to show them."""

import json
import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b\u200e\u200f\ufeff]")
# "1,000" is left alone, since it may be a thousand.
_CODE = re.compile(r"[+-]?(0|[1-9][0-9]*)(\.[0-9]*|,(?![0-9]{3}$)[0-9]+)?([eE][+-][0-9]{1,2})?")
_YES, _NO = ("1", "true", "t", "yes", "y"), ("0", "false", "f", "no", "n")


def tidy(text: str) -> str:
    """One line, with single spaces, composed accents and nothing invisible."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def readable(text: str) -> str:
    """An argument or a file's name as UTF-8, which Python leaves undecoded in an ASCII locale."""
    return text.encode(errors="surrogateescape").decode(errors="replace")


def name_key(name: str) -> str:
    """Equal for column names that differ only in case, spacing or underscores for spaces."""
    return re.sub(r"[ _]+", " ", unicodedata.normalize("NFKC", tidy(name)).casefold())


def named_like_an_id(name: str) -> bool:
    return re.search(r"(^|[ .-])id$|^(index|unnamed: 0)$", name_key(name)) is not None


def label(text: str) -> str:
    """A category's value as it is shown: 1.0, +1 and 1 are all the code 1."""
    text = tidy(text)
    plain = text.replace("−", "-")
    if not _CODE.fullmatch(plain):
        return text
    digits = f"{Decimal(plain.replace(',', '.')):f}"
    return digits.rstrip("0").rstrip(".") if "." in digits else digits


def label_key(level: str, match_case: bool = False) -> str:
    """Equal for labels that differ only in case, or in zeros that a spreadsheet would drop."""
    if level.isascii() and level.isdigit():
        return level.lstrip("0") or "0"
    return level if match_case else level.casefold()


def truth_of(level: str) -> bool | None:
    """Whether the level is a way to write yes, or no; None if it is neither."""
    key = label_key(level)
    return key in _YES if key in _YES + _NO else None


def natural_order(text: str) -> tuple[int, float, list[str]]:
    """Sorts numbers by value and first, then text, with "site 2" before "site 10"."""
    if _CODE.fullmatch(text):
        return 0, float(text.replace(",", ".")), [text]
    return 1, 0.0, [re.sub(r"[0-9]+", lambda run: run[0].zfill(20), text.casefold()), text]


def commonest(spellings: Iterable[str]) -> str:
    """The spelling that most sites use. Ties go to lower case, whatever the sites' order."""
    counts = Counter(spellings)
    return max(counts, key=lambda spelling: (counts[spelling], spelling))


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(texts: Iterable[str], most: int = 8) -> str:
    texts = list(texts)
    shown = ", ".join(quoted(text) for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def setting(key: str, *names: str) -> str:
    """An override that sets a list, ready to paste into a shell."""
    return shlex.quote(f"data.{key}=[{','.join(map(_item, names))}]")


def column_setting(key: str, column: str, value: str | list[str]) -> str:
    """The same for a setting of one column."""
    text = _item(value) if isinstance(value, str) else f"[{','.join(map(_item, value))}]"
    return shlex.quote(f"data.{key}={{{_item(column)}:{text}}}")


def _item(name: str) -> str:
    return name if re.fullmatch(r"\w+", name) else json.dumps(name, ensure_ascii=False)
