"""Runs the command line as `python -m calframe`."""

from calframe._cli.commands import main

if __name__ == "__main__":
    raise SystemExit(main())
