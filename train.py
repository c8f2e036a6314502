"""Train an unrolled network. See docs/configuration.md, or run with --help."""

from unfold_irs.cli.train import main

if __name__ == "__main__":
    main()
