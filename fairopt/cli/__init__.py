"""The command line: parsing and printing.

`fit`, `apply`, `evidence` and `problem_files` each hold a family of commands. They import the
numerical libraries only once a command runs, so that `--help` answers at once.
"""
