"""The manual's measurements, and further checks. Run each as `python -m benchmarks.NAME`."""
