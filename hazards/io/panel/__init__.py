"""A ready loan-period panel: survey each file, plan them together, deal the rows to partitions."""
