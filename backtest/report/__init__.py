"""report.html: findings in, one page out that needs no network."""
