"""CSV, Parquet, xlsx, JSON, archives and frames, each as rows of cells."""
