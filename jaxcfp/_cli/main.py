"""Parsing the command line, and turning failures into messages."""

import argparse
import sys
from collections.abc import Sequence

from jaxcfp._cli import paper_command, sweep_command


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="jaxcfp", description="Convex feasibility in JAX: a point, or a proof of none."
    )
    commands = parser.add_subparsers(required=True, dest="command")
    for name, command in (("paper", paper_command), ("sweep", sweep_command)):
        summary = command.__doc__
        options = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_options(options)
        options.set_defaults(run=command.run)
    args = parser.parse_args(arguments)
    try:
        args.run(args)
    except (ValueError, OSError) as error:
        print(f"jaxcfp: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxcfp: interrupted", file=sys.stderr)
        return 130
    return 0
