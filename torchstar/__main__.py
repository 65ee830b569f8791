"""`python -m torchstar`."""

from torchstar.cli.main import main

if __name__ == "__main__":
    main()
