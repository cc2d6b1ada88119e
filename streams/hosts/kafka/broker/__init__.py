"""Connect to the brokers: addresses, security, topics and the producer."""
