"""``python -m gpuloc``."""

from gpuloc.cli import main

if __name__ == "__main__":
    main()
