"""The one place that turns names into parts, and runs them."""
