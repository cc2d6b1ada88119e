"""`auto`, the recommended model. Every constant here was chosen on data from before 2015."""
