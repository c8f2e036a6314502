"""Compare the methods. See docs/configuration.md, or run with --help."""

from unfold_irs.cli.evaluate import main

if __name__ == "__main__":
    main()
