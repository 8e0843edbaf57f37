"""Infer how a file writes its numbers, and parse whole arrays of cells."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .._checks import BEYOND_FLOAT64
from .._options import option
from . import cells, digits
from .diagnostics import Diagnostics
from .read_options import ReadOptions
from .spans import layout

#: Describes the cell at an index, for a message.
Place = Callable[[int], str]

_PLAIN = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
_CENSORED = r"^[<>≤≥]=? ?"
_ESTIMATED = r"[*#]{1,3}$"
# Markers of gaps that are read only in these capitals, and only among readings: "mm" is a unit.
_MISSING_WORDS = r"^(M|MM)$"
_OTHER = {".": ",", ",": "."}


class NumberFormat:
    """The decimal and thousands marks of one file.

    A cell such as 1.234 could be either of two numbers, so the rest of the file decides. Call
    `learn` on all the cells, then `decide`, and then `parse`.
    """

    def __init__(
        self,
        source_name: str,
        separator: str,
        options: ReadOptions,
        diagnostics: Diagnostics,
        decimal: str | None,
    ) -> None:
        self.source_name, self.separator = source_name, separator
        self.options, self.diagnostics = options, diagnostics
        self.decimal = options.decimal or _OTHER.get(options.thousands or "") or decimal or ""
        self.thousands = options.thousands or ""
        #: The markers of gaps that `parse` has met.
        self.marks: set[str] = set()
        #: The censored cells, such as "<0.5", that it has met.
        self.censored: Counter[str] = Counter()
        #: The number of cells with the mark of an estimate, such as "12.3*", that it has met.
        self.marked = 0
        #: Whether some cell was more than a plain number, such as "<0.5" or "12%".
        self.unusual = False
        #: Whether fills are written with every digit of float64, rather than rounded.
        self.all_digits = False
        # For each mark, the number of cells that prove it a decimal mark, or a thousands mark.
        self._decimals, self._groups = Counter[str](), Counter[str]()
        self._ambiguous: dict[str, set[str]] = {".": set(), ",": set()}  # cells like 1.234
        self._small: set[str] = set()  # whole numbers below 1000, which need no mark
        self._hundreds = self._has_codes = False

    @property
    def other_mark(self) -> str | None:
        """Once a decimal mark is proven, the other mark. Only cells with it can add evidence."""
        return next((_OTHER[mark] for mark in ".," if self._decimals[mark]), None)

    def learn(self, text: pa.Array) -> None:
        """Gather evidence from some cells."""
        if self.other_mark and not pc.any(pc.match_substring(text, self.other_mark)).as_py():
            return
        text = pc.unique(text)
        text = text.filter(
            cells.matches(text, cells.NUMBER) & ~cells.is_gap(text, self.options.missing)
        )
        text = pc.replace_substring_regex(text, rf"^[^0-9.,]+|[{cells.SPACERS}%*#]", "")
        for mark in ".,":
            own = re.escape(mark)
            grouped = cells.matches(text, rf"^[1-9][0-9]{{0,2}}({own}[0-9]{{3}})+([^0-9].*)?$")
            either = cells.matches(text, rf"^[1-9][0-9]{{0,2}}{own}[0-9]{{3}}$")
            last = cells.matches(text, rf"^[^{own}]*{own}[0-9]*([eE].*)?$")
            self._decimals[mark] += int((last & ~either).sum())
            self._groups[mark] += int((grouped & ~either & ~last).sum())
            self._ambiguous[mark].update(text.filter(either)[:1000].to_pylist())
        self._small.update(text.filter(cells.matches(text, "^[1-9][0-9]{0,2}$")).to_pylist())
        # Between commas, "+0033,2" is a value and its quality code.
        self._has_codes |= self.separator == "," and bool(cells.matches(text, "^0[0-9]+,").any())
        self._hundreds |= bool(cells.matches(text, "^[1-9][0-9]{2}([.,][0-9]{1,2})?$").any())

    def decide(self) -> None:
        """Decide on the marks, or raise a `ValueError` if the cells are ambiguous."""
        votes = {mark: self._decimals[mark] + self._groups[_OTHER[mark]] for mark in ".,"}
        if self._has_codes:
            votes[","] = 0
        given = bool(self.decimal)
        if not given and any(votes.values()):
            self.decimal = max(votes, key=votes.__getitem__)
        elif not given:
            return self._decide_without_proof()
        other = _OTHER[self.decimal]
        # Among small numbers, a single 1.250 is more likely to have the wrong decimal mark than a
        # thousands mark.
        likely = self._hundreds or (given and len(self._ambiguous[other]) > 1)
        if self._groups[other] or (self._ambiguous[other] and likely):
            self.thousands = other

    def _decide_without_proof(self) -> None:
        """Guess the marks from the separator and the numbers' sizes, if no cell proves either."""
        mark = max(".,", key=lambda mark: len(self._ambiguous[mark]))
        if not self._ambiguous[mark]:
            self.decimal = "," if self.separator == ";" else "."
            return
        example, small = min(self._ambiguous[mark]), self._small - {"9", "99", "999"}
        # A file that pads a fraction to 1.080 would also write 987.000. If it has 987, the mark
        # groups thousands.
        padded = len(small) > 2 and any(cell.endswith("0") for cell in self._ambiguous[mark])
        beside_hundreds = sum(len(cell) == 3 for cell in small) > len(small) / 2
        if padded or (beside_hundreds and mark == self.separator):
            self.decimal, self.thousands = _OTHER[mark], mark
            self.diagnostics.warn(
                f"{self.source_name}: read the {mark!r} in {example} as a thousands mark, since "
                f"{max(small, key=int)} has none. If it marks decimals, pass "
                f"{option('decimal', mark)}"
            )
            return
        leading = np.median([int(cell[:-4]) for cell in self._ambiguous[mark]])
        if (beside_hundreds and leading < 100 and self.separator != ",") or (
            mark == "," and self.separator != ";"
        ):
            raise ValueError(
                f"{self.source_name}: the {mark!r} in {example} could mark decimals or thousands. "
                f"Pass {option('decimal', mark)} or {option('thousands', mark)} to say which."
            )
        self.decimal = mark
        if self.separator != ",":
            self.diagnostics.note(
                f"{self.source_name}: read the {mark!r} in {example} as a decimal mark. "
                f"If it marks thousands, pass {option('thousands', mark)}"
            )

    def parse(self, column: pa.Array, place: Place) -> np.ndarray:
        """Convert cells to float64, with NaN for gaps. "<x" counts as x / 2, and ">x" as x."""
        if cells.is_numeric(column.type):
            wide = column if column.type == pa.float32() else column.cast(pa.float64(), safe=False)
            values = self._checked(wide.to_numpy(zero_copy_only=False), place)
            if pa.types.is_integer(column.type) and (np.abs(values) >= 2.0**53).any():
                self.diagnostics.warn(f"{self.source_name}: {BEYOND_FLOAT64}")
            return values
        text = cells.as_strings(column)
        written = self._without_gaps(text)
        try:
            values = self._plain(written).cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            if not (trimmed := cells.as_text(text)).equals(text):
                return self.parse(trimmed, place)
            values = self._parse_unusual(written, place)
        return self._checked(values, place)

    def render(self, fills: np.ndarray, decimal: str = ".") -> pa.Array:
        """Format filled values, with as many digits as this table needs."""
        return (digits.exactly if self.all_digits else digits.render)(fills, decimal)

    def ungrouped(self, text: pa.Array) -> pa.Array:
        """Remove the thousands marks. A misplaced mark stays, so that the cell fails to parse."""
        marks = cells.SPACERS + self.thousands
        head = rf"^[^0-9.,]*[1-9][0-9]{{0,2}}([{marks}][0-9]{{2,3}})*[{marks}][0-9]{{3}}"
        grouped = cells.matches(text, rf"{head}([{self.decimal}][0-9]*)?$")
        if not grouped.any():
            return text
        return pc.if_else(grouped, pc.replace_substring_regex(text, f"[{marks}]", ""), text)

    def _without_gaps(self, text: pa.Array) -> pa.Array:
        """Make the gaps null, and record their markers.

        For speed, a cell that ends in a digit is looked up only if one of the user's markers does.
        """
        offsets, data = layout(text)
        gaps = offsets[1:] == offsets[:-1]
        if gaps.any():
            self.marks.add("")
        doubtful = ~gaps
        if len(data) and not any(word.strip()[-1:].isdigit() for word in self.options.missing):
            last = data.take(offsets[1:] - 1)
            doubtful &= (last < ord("0")) | (last > ord("9"))
        if doubtful.any():
            words = text.filter(doubtful)
            gaps[doubtful] = marked = cells.is_gap(words, self.options.missing)
            self.marks.update(pc.unique(words.filter(marked)).to_pylist())
        if not gaps.any():
            return text
        buffers = offsets, data, np.packbits(~gaps, bitorder="little")
        return pa.StringArray.from_buffers(len(text), *map(pa.py_buffer, buffers))

    def _plain(self, text: pa.Array) -> pa.Array:
        """Rewrite cells with a decimal point and without thousands marks."""
        if self.thousands:
            text = self.ungrouped(text)
        if self.decimal == ",":  # a remaining point must not pass for the decimal mark
            text = pc.replace_substring(pc.replace_substring(text, ".", ",,"), ",", ".")
        return text

    def _parse_unusual(self, written: pa.Array, place: Place) -> np.ndarray:
        """Parse cells with censoring, percent signs, spaces or Unicode minus signs."""
        censored, self.unusual = cells.matches(written, _CENSORED), True
        if (gaps := cells.matches(written, _MISSING_WORDS)).any():
            self.marks.update(pc.unique(written.filter(gaps)).to_pylist())
            written = pc.if_else(gaps, pa.scalar(None, pa.string()), written)
        self.marked += int(cells.matches(written, _ESTIMATED).sum())
        text = pc.replace_substring_regex(written, f"{_CENSORED}| ?%$|{_ESTIMATED}", "")
        text = self._plain(self.ungrouped(pc.replace_substring(text, "\N{MINUS SIGN}", "-")))
        valid = pc.match_substring_regex(text, rf"(?i){_PLAIN}|^[+-]?inf(inity)?$")
        if (bad := pc.index(valid, False).as_py()) >= 0:
            raise ValueError(f"{place(bad)}: {self._why_not(written[bad].as_py())}")
        values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
        self.censored.update(written.filter(censored).to_pylist())
        return np.where(cells.matches(written, "^[<≤]") & (values > 0), values / 2, values)

    def _checked(self, values: np.ndarray, place: Place) -> np.ndarray:
        """Replace the numbers that mark gaps by NaN, and refuse infinite ones."""
        exact = values.astype(np.float64)
        for word in self.options.missing:
            with contextlib.suppress(ValueError), np.errstate(over="ignore"):
                if (marked := values == float(word.replace(",", "."))).any():
                    exact[marked] = np.nan
                    self.marks.add(word)
        if np.isinf(exact).any():
            where = place(int(np.isinf(exact).argmax()))
            raise ValueError(
                f"{where}: the value is infinite. If it marks a gap, pass "
                f"{option('missing', 'inf')}."
            )
        return exact

    def _why_not(self, text: str) -> str:
        """Explain why a cell is not a number, and what to do about it."""
        shown = repr(text if len(text) < 40 else text[:37] + "...")
        if re.fullmatch(rf"[+-]?[0-9][0-9.,{cells.SPACERS}]*", text):
            return (
                f"{shown} is not a number with the decimal mark {self.decimal!r}. Use one decimal "
                f"mark throughout, or name the marks with {option('decimal')} and "
                f"{option('thousands')}."
            )
        if re.fullmatch(r"(?i)<.*|n\.?d\.?|b[dq]l|lo[dq]|trace", text):
            return (
                f"{shown} may be a censored value, below a detection limit that it does not give. "
                "Write the limit, as in <0.5; or, if it marks a gap, pass it to "
                f"{option('missing')}."
            )
        if re.fullmatch(r"[+-]?[0-9][0-9.,]* ?[A-Za-z]{1,2}", text):
            return (
                f"{shown} has letters after its number, which may be a flag, as for an estimate, "
                "or a unit. Move them to a column of their own, or remove them."
            )
        return (
            f"{shown} is not a number. Correct it or, "
            f"if it marks a gap, pass it to {option('missing')}."
        )


def roughly(text: pa.Array) -> np.ndarray:
    """Parse cells leniently, for inference: either mark is a decimal mark, and the rest is NaN."""
    text = pc.replace_substring(pc.replace_substring(text, ",", "."), "\N{MINUS SIGN}", "-")
    text = pc.if_else(pc.match_substring_regex(text, _PLAIN), text, pa.scalar(None, pa.string()))
    values = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(values), values, np.nan)
