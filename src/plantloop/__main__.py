"""``python -m plantloop``."""

from plantloop.cli.main import main

main()
