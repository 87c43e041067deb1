"""`python -m effmod` is the `effmod` command."""

from effmod.cli._main import main

if __name__ == "__main__":
    main(prog_name="effmod")
