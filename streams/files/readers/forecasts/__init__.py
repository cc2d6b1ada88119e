"""Read forecasts that were made elsewhere, from files and frames."""
