"""Speed, level and power benchmarks. Run each with `python -m benchmarks.NAME`."""
