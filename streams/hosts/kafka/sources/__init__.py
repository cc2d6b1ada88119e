"""Read the topics of the [[sources]] tables, and forward their prices to the tick topic."""
