"""From a table to the arguments of `fit`."""
