"""`python -m fairopt` is the command line."""

from fairopt.cli.main import main

if __name__ == "__main__":
    main()
