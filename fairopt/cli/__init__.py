"""The command line: parsing and printing.

`fit`, `apply`, `evidence`, `verify` and `problem_files` hold the commands. They import the
numerical libraries only once a command runs, so that `--help` answers at once.
"""
