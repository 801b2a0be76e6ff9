"""`python -m hwsync` is the `hwsync` command."""

from hwsync.cli.main import main

if __name__ == "__main__":
    main()
