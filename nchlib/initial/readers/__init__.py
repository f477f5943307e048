"""The readers of file formats, and what they share.

A reader is a function from a `Request` to a `Source`, under `@reader`; see `source.py`. Validating
any case imports every module here, so a reader imports its format's library only when it runs.
"""
