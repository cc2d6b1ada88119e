"""The live host on Kafka: a Faust agent, with state in a compacted topic."""
