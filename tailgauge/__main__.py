"""`python -m tailgauge` is the command."""

from tailgauge.cli import main

main()
