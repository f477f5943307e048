"""The initial field of a run, from a formula, random noise, a file or an array.

`field` is the entry point. A file goes through `files`, which picks one of the `readers`, and an
array through `array_input`. Both end in `fitting`, which puts the values on the grid.
"""
