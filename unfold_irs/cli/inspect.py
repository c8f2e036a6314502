"""``unfold-irs-inspect`` and ``python -m unfold_irs.cli.inspect``."""

import argparse

from unfold_irs.cli import terminal
from unfold_irs.files.catalogue import MAX_BYTES
from unfold_irs.files.inspection import survey


def main() -> None:
    """List the variables of the files on the command line, and print a config for them."""
    parser = argparse.ArgumentParser(
        prog="unfold-irs-inspect",
        description="List all variables and cell elements of channel files, and print a config "
        "to start from. The whole output is YAML.",
        epilog="Example: unfold-irs-inspect channels.mat > mine.yaml",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, or one folder of them")
    parser.add_argument(
        "--max-bytes", type=float, default=MAX_BYTES, help="the most to hold in memory (2 GiB)"
    )
    parser.add_argument("--version", action="version", version=terminal.VERSION)
    arguments = parser.parse_args()
    with terminal.short_messages():
        print(survey([x.removeprefix("data.path=") for x in arguments.files], arguments.max_bytes))


if __name__ == "__main__":
    main()
