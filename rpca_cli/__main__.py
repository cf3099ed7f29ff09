"""Entry point for `python -m rpca_cli`, equivalent to `rpca`."""

from rpca_cli.cli.main import main

if __name__ == "__main__":
    main(prog_name="rpca")
