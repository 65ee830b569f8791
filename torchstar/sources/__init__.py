"""Statistics and link sets, and how scenarios and arrays become them."""
