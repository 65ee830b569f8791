"""What follows from a scenario or a file: correlations, statistics, link sets and draws."""
