"""Many fits: splits of the data, the parallel runner, and its checkpoints."""
