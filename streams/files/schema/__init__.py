"""Where the table is among the cells, and what each of its columns holds."""
