"""What it means when text stands between a table's last row and the next line of numbers."""

from enum import Enum, auto

from mpp_dist.simulation.readers.table.first_row import header_of
from mpp_dist.simulation.readers.table.headings import words_of
from mpp_dist.simulation.readers.table.rows import Table
from mpp_dist.simulation.readers.table.text import (
    COMMENT,
    Gap,
    differs_in_numbers,
    is_message,
    is_set_in_columns,
    is_title,
    resembles,
)


class Next(Enum):
    """What the line of numbers is."""

    SAME = auto()
    """The table goes on."""
    PART = auto()
    """The table goes on after its header or a blank line, where `block` may part it."""
    LIKELY_SAME = auto()
    BLOCK = auto()
    """Rows of the same columns start again."""
    LIKELY_OTHER = auto()
    OTHER = auto()
    """It belongs to a table of something else."""
    END = auto()
    """It is under another title than the one that `after` names."""


class Break:
    """Weighs the text in a gap, the shape of the next line, and the order of the first column."""

    def __init__(self, table: Table, gap: Gap, line: str, *, fits: bool) -> None:
        self._table, self._gap, self._fits = table, gap, fits
        self._order = table.order(line)
        own, texts = words_of(table.layout.header), gap.texts()
        new = [text for text in texts if text not in table.heading and words_of(text) != own]
        self._repeats = bool(gap.headers) or any(
            text not in new and not is_message(text) and (words_of(text) == own or not COMMENT.match(text))
            for text in texts
        )
        self._repeats_title = any(
            text in table.heading and is_title(text) and words_of(text) != own for text in texts
        )
        self._texts = [text for text in new if not COMMENT.match(text)]
        self._new = new
        found = None if self._repeats or not new else header_of(gap.lines, line)
        self.header = found if found and found[1].strip() in new else None
        """The number and text of a line that may be the header of another table."""
        named = {text.strip() for _, text in gap.headers}
        self._titles = [text for text in self._texts if not is_message(text) and text not in named]
        order = self._order
        self._is_titled = any(map(is_title, self._titles))
        # A remark comes wherever the solver happens to be. A title is set off, or has a header under it.
        is_set_off = gap.has_blank and (self._repeats or not gap.paragraph) and not gap.has_page
        is_in_step = order.is_next or (
            order.may_go_on and (gap.has_page or not (gap.has_blank or self._repeats))
        )
        self._is_remark = is_in_step and not self._is_titled and not is_set_off

    def in_file(self) -> Next:
        """Return what follows, when no `after` names the table."""
        order, gap = self._order, self._gap
        if not self._fits:
            is_apart = (self._titles or gap.has_blank) and not order.is_near
            return Next.OTHER if is_apart or self.header or gap.has_rows or self._repeats else Next.SAME
        if self._repeats:
            goes_on = order.continues or (order.may_go_on and gap.has_page)
            is_page = (order.is_next and order.has_several_rows) or (goes_on and not self._titles)
            return Next.PART if is_page else Next.BLOCK
        if other := self._other_table():
            return other
        if order.restarts or (self._titles and not self._is_remark):
            return Next.BLOCK
        if any(differs_in_numbers(text, own) for text in self._new for own in self._table.heading):
            return Next.PART if order.continues else Next.BLOCK
        if self._titles and order.is_labelled:
            return Next.LIKELY_SAME
        is_parted = gap.blanks > 1 or (gap.has_blank and not self._table.layout.names)
        return Next.PART if is_parted and not self._texts else Next.SAME

    def under(self, title: str) -> Next:
        """Return what follows, in the block under the line that `after` names."""
        order, gap = self._order, self._gap
        if any(resembles(text, title) for text in self._texts):
            return Next.END
        if not self._fits:
            if self._is_titled:
                return Next.END
            is_row = not self._titles and not gap.has_rows and (not self._texts or order.is_near)
            return Next.SAME if is_row and not self.header else Next.OTHER
        if not self._repeats and (other := self._other_table()):
            return other
        if self._titles and gap.has_page and self._repeats_title:
            return Next.LIKELY_SAME if order.may_go_on else Next.LIKELY_OTHER
        if self._titles:
            if self._is_remark:
                return Next.LIKELY_SAME
            is_unsure = order.is_next or not (self._is_titled or order.restarts or self._repeats)
            return Next.LIKELY_OTHER if is_unsure else Next.END
        if order.continues or (gap.has_page and not order.restarts):
            return Next.SAME
        if not self._texts and not (self._repeats and not gap.headers):
            return Next.LIKELY_SAME if order.restarts or self._repeats else Next.SAME
        return Next.LIKELY_SAME if order.may_go_on else Next.LIKELY_OTHER

    def _other_table(self) -> Next | None:
        """Return what follows if a header or other rows show a table of the same shape, or else None."""
        order = self._order
        goes_on = order.is_next and order.has_several_rows
        if self.header:
            text = self.header[1].strip()
            shared = len(words_of(text) & words_of(self._table.layout.header))
            is_comment = COMMENT.match(text) is not None
            if shared + is_comment > 1 or (
                not is_comment and (is_set_in_columns(text) or self._gap.is_underlined)
            ):
                return Next.OTHER
            if shared or not (goes_on or (is_comment and not order.restarts and order.has_several_rows)):
                return Next.LIKELY_OTHER
        if self._gap.has_rows:
            was_one_line = self._gap.row_count == 1 and order.may_go_on
            return Next.LIKELY_SAME if goes_on or was_one_line else Next.OTHER
        return None
