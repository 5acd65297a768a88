"""The command line, with a file for each group in --help. Work is imported lazily, for speed."""
