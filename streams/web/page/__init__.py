"""The live page. Its routes under /page serve it alone, and may change with it."""
