"""Find the table among the cells, and infer what each of its columns holds."""
