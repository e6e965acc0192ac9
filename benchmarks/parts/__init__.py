"""The parts of `benchmarks.speed`. Each has `run(kafka, folder, options)`, which prints a table."""
