"""``python -m bayeslm``."""

from bayeslm.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
