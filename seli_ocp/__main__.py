"""`python -m seli_ocp` is the same as `seli-ocp`."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
