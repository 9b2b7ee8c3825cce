"""`python -m baselines` is `delay-gym`."""

from baselines.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
