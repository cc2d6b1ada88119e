"""Read CSV, Parquet, xlsx, JSON, archives and data frames as rows of cells."""
