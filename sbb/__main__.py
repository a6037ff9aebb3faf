"""`python -m sbb` is the `sbb` command."""

from sbb.cli import main

if __name__ == "__main__":
    main()
