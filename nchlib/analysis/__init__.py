"""From the runs of a study to tables. Each analysis is a module with a function `analyse`."""
