"""From a path to rows of cells: containers, encodings, and where the table lies in a file."""
