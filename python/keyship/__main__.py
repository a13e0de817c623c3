"""The `keyship` command, which is also `python -m keyship`."""

import signal
import sys

from keyship import _native


def main() -> None:
    """Runs the command that the process was started with, and exits with its status."""
    # Python's handler only sets a flag, which nobody would read until the command has ended.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.run_command(["keyship", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
