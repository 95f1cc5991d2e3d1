"""The one layer through which every table is read, however it was saved."""

from rollcast.data.tables.dates import Dates, dates_in, looks_like_date, parse_dates
from rollcast.data.tables.files import File, find_files
from rollcast.data.tables.layout import AGAIN, is_unnamed
from rollcast.data.tables.read import Source, read_table, source_name, stream_rows, stream_table
from rollcast.data.tables.settings import TableSettings
from rollcast.data.tables.table import Table
from rollcast.data.tables.text import as_text, column_key, is_among, labelled, listing
