"""Files of trades, in whatever form they come.

`reading` leads a file through four steps, and keeps an `account` of them for the user:

1. `unpacking` recognises the format, and one of the `formats` gives tables of text, row by row.
2. `headers` finds a table's header, and gives each column a role by the known `layouts` or by its
   name. `blocks` then sorts the rows into `titles_and_trailers` and `batches` of trades.
3. `row_reader` converts a batch column by column. What the rows do not state comes from
   `block_defaults`, or from the `conventions` of the whole file. `other_columns` warns of what
   stays unread.
4. `checks` holds the result to what must be true of trades.

To read something new, add a row to the table in one of these:

    a publisher's file         layouts         a date or a time     time_forms
    a column's name            column_names    a price or a size    numbers
    a status or kind of row    row_kinds       a zone               zones

`books` reads positions with the same parts. `first_release` adds how a row was once misread.
"""

from monitor.sources.files.account import Account
from monitor.sources.files.reading import Chunk, read_file

__all__ = ["Account", "Chunk", "read_file"]
