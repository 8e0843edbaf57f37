"""`python -m dgff_torch` is the `dgff` command."""

from .jobs.cli import main

if __name__ == "__main__":
    main(prog_name="dgff")
