"""Where the command starts."""

import gc
import os
import signal


def main() -> None:
    # The kernel drops a signal that process 1 does not handle, and the imports take long enough for one to come.
    if os.getpid() == 1:
        signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    gc.disable()  # what the imports make stays for good: walking it now, later and at the exit is wasted time
    from kextd import cli

    gc.freeze()
    gc.enable()
    cli.main()


if __name__ == "__main__":
    main()
