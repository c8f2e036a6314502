"""Tables for the terminal."""

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from unfold_irs.reporting.notices import study_notices
from unfold_irs.reporting.tables import study_tables
from unfold_irs.results.study import Study


def print_study(study: Study) -> None:
    """Show the tables and the notices. Nothing is cut to the terminal's width."""
    console = Console(width=10_000)
    for table in study_tables(study):
        shown = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for name, is_text in zip(table.header, table.is_text, strict=True):
            shown.add_column(Text(name), justify="left" if is_text else "right")
        for index, row in enumerate(table.rows):
            shown.add_row(*map(Text, row), end_section=index + 1 in table.breaks)
        console.print(Text(f"\n{table.title}\n", "bold"), shown, Text(f"\n{table.caption}"))
    for notice in study_notices(study):
        console.print(Text(f"Note: {notice}"))
