"""What a result shows of quenches alone: means against time, and where the misfit lies."""
