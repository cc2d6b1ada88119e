"""Getting alerts to those who want them: the log, filters, grouping and delivery."""
