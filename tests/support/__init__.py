"""What tests share: real prices, reference files, and real processes."""
