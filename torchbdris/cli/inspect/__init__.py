"""The command `torchbdris inspect`, which says what a file holds and how to read it."""

import argparse

from torchbdris.cli.inspect.ports import show_ports
from torchbdris.cli.inspect.variables import show_variables
from torchbdris.data.memory import set_memory_limit
from torchbdris.io.touchstone import is_touchstone


def run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        "torchbdris inspect",
        description="Lists the variables or the ports of a file or a folder, and the readings that fit.",
    )
    parser.add_argument("path")
    parser.add_argument("limit", nargs="?", default="4GB", metavar="memory_limit=<size>")
    options = parser.parse_args(arguments)
    set_memory_limit(options.limit.removeprefix("memory_limit="))
    path = options.path.removeprefix("input.path=")
    if is_touchstone(path):
        show_ports(path)
    else:
        show_variables(path)
