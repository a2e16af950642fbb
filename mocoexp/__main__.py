"""`python -m mocoexp` is the `mocoexp` command."""

from mocoexp.cli.main import main

if __name__ == "__main__":
    main()
