"""Where a table's data starts and ends, judged by the kind of value that each column usually holds."""

import re
from collections import Counter
from itertools import chain, pairwise

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import Kind, is_comment, kind
from jaxar._files.sheet import Row
from jaxar._files.tables import names
from jaxar._files.tables.blocks import is_header_of_times

_SAMPLE_CELLS = 20_000
_TOTAL = re.compile(r"((grand )?totals?|totale|sum|summe|gesamt|mean|average|avg|count|min|max)\b", re.I)


def is_rule(row: Row) -> bool:
    """Whether a row is a line of dashes or the like that only decorates."""
    return bool(re.fullmatch(r"[-=_+*:|]{4,}|#", "".join(row))) and all(len(cell) > 3 or cell in "#" for cell in row)


class Body:
    """The data among some rows of a page.

    Attributes:
        width: The number of columns, up to the last that holds anything.
        kinds: The usual kind of each column that holds values.
        key: The first such column, which is mostly the time.
    """

    def __init__(self, rows: list[Row], span: range, na: set[str]) -> None:
        self.rows, self.span, self.na = rows, span, na
        spanned = rows[span.start : span.stop]
        count = max(10, min(500, _SAMPLE_CELLS // max([1, *map(len, spanned[-20:])])))
        sample = [row for row in spanned[:: max(1, len(spanned) // count)] if self._has_value(row)]
        sample = sample or [row for row in spanned if self._has_value(row)][:count]
        if not sample:
            first = next((cell for row in spanned for cell in row if cell), None)
            cause = f"has no rows of numbers; it starts with {quote(first)}" if first else "is empty"
            raise ValueError(f"The file {cause}.")
        if sample[1:] and is_header_of_times(sample[0], sample[1]):
            del sample[0]
        self.usual = Counter(map(len, sample)).most_common(1)[0][0]
        self.width = 1 + max(j for j in range(self.usual) if j == 0 or any(any(row[j : j + 1]) for row in sample))
        self.kinds: dict[int, Kind] = {}
        for j in range(self.usual):
            tally = Counter(self._kind(row, j) for row in sample)
            del tally[Kind.GAP]
            if tally and (commonest := max(Kind, key=lambda kind: tally[kind])) is not Kind.TEXT:
                self.kinds[j] = commonest
        self.key = min(self.kinds, default=0)

    def start(self) -> int:
        """The first row of data: go down to a row that is plainly data, then back up over any that are mostly gaps."""
        start = next((i for i in self.span if self._matches(i) >= min(2, len(self.kinds)) and self._is_data(i)), None)
        if start is None:
            start = next((i for i in self.span if self._matches(i)), self.span.start)
        for i in reversed(range(self.span.start, start)):
            if self._is_data(i):
                start = i
            elif any(self.rows[i]) and not is_comment(self.rows[i][0]):
                break
        return start

    def stop(self, start: int) -> int:
        stop = self.span.stop
        if self.kinds.get(self.key) is Kind.DATE:
            # Whatever an empty line sets apart from the last date is no data, even if it has numbers.
            keys = ((i, "".join(self.rows[i][self.key : self.key + 1])) for i in reversed(self.span))
            last = next(i for i, key in keys if i <= start or re.search(r"\d", key))
            stop = next((i for i in range(last + 1, stop) if not any(self.rows[i])), stop)
        while stop - 1 > start and self._is_footer(stop - 1):
            stop -= 1
        return stop

    def is_aside(self, i: int) -> bool:
        """Whether a row among the data is a comment or a rule."""
        row = self.rows[i]
        if not is_comment(row[0]):
            return self.width > 1 and not any(row[1:]) and is_rule(row)
        # A note or an id may start with # too, where a row that is commented out starts like the others.
        if 0 in self.kinds or self._matches(i) < len(self.kinds) or len(row) != self.usual:
            return True
        return [row[0].lstrip("# ")] in (other[:1] for other in self.rows[max(0, i - 50) : i + 50])

    def has_row_names(self, start: int) -> bool:
        """Whether the first column names the rows, as one that R's write.table leaves out of the header does."""
        firsts = [row[0] for row in self.rows[start : start + 3] if row]
        return 0 not in self.kinds or firsts == ["1", "2", "3"]

    def has_unnamed_times(self, start: int, header: Row, unsplit: bool) -> bool:
        """Whether the first column holds times that the header does not name, and the last one numbers.

        Unless the cells are known to be `unsplit`, a decimal point must show that no decimal comma made one more.
        """
        rows = [row for row in self.rows[start : start + 20] if row]
        unsplit = unsplit or any(re.fullmatch(r"-?\d*\.\d+", cell) for row in rows for cell in row[1:])
        counts = all(a.isdecimal() and b.isdecimal() and int(a) < int(b) for a, b in pairwise(row[0] for row in rows))
        unnamed = len(header) > 1 and names.role(header[0]) is None and not names.mentions_time(header[0])
        timed = counts or self.kinds.get(0) in (Kind.DATE, Kind.CLOCK)
        return unsplit and unnamed and timed and self.kinds.get(len(header)) is Kind.NUMBER

    def _kind(self, row: Row, j: int) -> Kind:
        return Kind.GAP if j >= len(row) or row[j] in self.na else kind(row[j])

    def _has_value(self, row: Row) -> bool:
        values = any(self._kind(row, j) not in (Kind.GAP, Kind.TEXT) for j in range(len(row)))
        return values and not is_comment(row[0])

    def _matches(self, i: int) -> int:
        return sum(self._kind(self.rows[i], j) is usual for j, usual in self.kinds.items())

    def _is_data(self, i: int) -> bool:
        row = self.rows[i]
        if not any(row) or (is_comment(row[0]) and self.is_aside(i)) or self._is_numbered_header(i):
            return False
        if is_rule(row) and (self.width > 1 or row[0][0] != "*"):
            return False
        if i and self._is_bad_first_value(row, self.rows[i - 1]):
            return True
        found = {j: self._kind(row, j) for j in self.kinds}
        if found.get(self.key) is self.kinds.get(self.key):
            return True
        if all(kind is Kind.GAP for kind in found.values()):
            return self.key == 0 or not row[0]
        if found[self.key] is Kind.TEXT and len(row) < self.usual - 1:
            return False
        numbers = [row[j] for j, kind in found.items() if kind is Kind.NUMBER and not row[j][-1].isalpha()]
        if found[self.key] is Kind.GAP and self.kinds[self.key] is Kind.NUMBER:
            return bool(numbers)
        # Under the name of the time, a row with a label, a number and no time is one of the device's settings.
        labelled = found[self.key] is Kind.GAP and any(cell for j, cell in enumerate(row) if j not in self.kinds)
        if labelled and numbers and any(map(names.mentions_time, chain(*self.rows[self.span.start : i]))):
            return True
        # Columns may be named 101 or 2019, but hardly 52.72. Prose has numbers too, and is longer than the rows.
        return not all(map(str.isdigit, numbers)) and not any(row[self.usual :])

    def _is_bad_first_value(self, row: Row, above: Row) -> bool:
        """Whether a row such as "about 12" under a lone column's name is a faulty value, not a header under a title."""
        under_name = self.width == 1 and any(above) and not is_comment(above[0])
        return under_name and bool(re.search(r"^#|^-?inf$|\d[.,．]\d|^[<>~]", row[0], re.IGNORECASE))

    def _is_numbered_header(self, i: int) -> bool:
        """Whether row `i` is a run of times, or pandas' default names 0, 1, 2, over rows that do not go on that way."""
        row, below = self.rows[i], next(filter(any, self.rows[i + 1 : i + 4]), [])
        if is_header_of_times(row, below):
            return True
        keys = row[1:] if not row[0].isdigit() else row
        if not keys or not all(map(str.isdecimal, keys)) or (i and self._has_value(self.rows[i - 1])):
            return False
        if any(int(b) - int(a) != 1 for a, b in pairwise(keys)):
            return False
        if keys[0] == "0":
            return not row[0] or (len(keys) > 1 and not all(map(str.isdigit, below[:1])))
        return len(keys) > 2 and 1800 <= int(keys[0]) <= 2100

    def _is_footer(self, i: int) -> bool:
        row = self.rows[i]
        if not any(row):
            # A row of empty cells is a gap, where an empty line is not.
            return not row
        if is_comment(row[0]) or (is_rule(row) and (self.width > 1 and not any(row[1:]))):
            return self.is_aside(i)
        first = next(filter(None, row))
        if kind(first) is not Kind.TEXT or first in self.na:
            return False
        if is_comment(first) or (self.key == row.index(first) and _TOTAL.match(first)):
            return True
        words = sum(kind(cell) is Kind.TEXT for cell in row)
        if self.key == 0 and words > 1 and 2 * self._matches(i) < len(self.kinds):
            return True
        if self._has_value(row):
            return first.lower().rstrip(":") == "total" or (first.endswith(":") and self.key == 0)
        # One word straight after the numbers is more likely a mistake among them.
        return " " in first or not any(self.rows[i - 1]) or self.kinds.get(self.key) is Kind.DATE
