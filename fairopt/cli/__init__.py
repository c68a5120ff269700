"""The command line: parsing and printing.

`fit`, `saved_models`, `evidence` and `problem_files` hold the commands. They import the
numerical libraries only once a command runs, so that `--help` answers at once.
"""
