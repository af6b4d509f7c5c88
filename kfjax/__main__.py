"""`python -m kfjax demo`."""

import argparse

from kfjax import _demo

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="kfjax")
    commands = parser.add_subparsers(required=True, dest="command")
    commands.add_parser("demo", help="fit real data, then 10,000 simulated series")
    parser.parse_args()
    _demo.main()
