"""Messages to ticks: decoding, validation and conflation."""
