"""The `sbb` command: turns whatever happens into one of the documented exit codes."""

import gc
import os
import sys
import time
from collections.abc import Sequence

from sbb.cli.streams import guard_streams
from sbb.runtime.signals import first_signal, handling_signals
from sbb.shadowing import require_own_packages

INTERNAL_ERROR, BAD_INPUT, CHECK_FAILED, INTERRUPTED = 1, 2, 3, 130


def main() -> None:
    stdout = guard_streams()
    try:
        require_own_packages()
    except ImportError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)
    from sbb.runtime.watch import abandoned_work_goes_on

    # The search runs in parallel by itself, and on its small matrices idle BLAS threads only compete with it.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    with handling_signals(survive=True):
        code = run(sys.argv[1:])
        if code == INTERRUPTED and (number := first_signal()):
            code = 128 + number  # as a shell reports it
    stdout.flush()
    if stdout.error and not isinstance(stdout.error, BrokenPipeError):  # a reader such as `head` may leave early
        print(f"Error: standard output could not be written: {stdout.error.strerror}.", file=sys.stderr)
        code = code or BAD_INPUT
    if abandoned_work_goes_on():
        sys.stderr.flush()
        os._exit(code)
    gc.freeze()  # collecting the libraries' objects on the way out would add a sixth to a short run
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    from instances.errors import InputError

    started = time.monotonic()
    try:
        return _dispatch(arguments, started)
    except InputError as error:
        message = "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(error))
        print(f"Error: {message}", file=sys.stderr)
        return BAD_INPUT
    except (KeyboardInterrupt, Exception) as error:
        if _comes_from_interrupt(error):
            print("Interrupted.", file=sys.stderr)
            return INTERRUPTED
        import traceback

        traceback.print_exc()
        print("Internal error: this is a fault in sbb. Please report it with the lines above.", file=sys.stderr)
        return INTERNAL_ERROR


def _dispatch(arguments: Sequence[str], started: float) -> int:
    import click

    from sbb.cli.commands import commands

    try:
        return int(commands.main(list(arguments), "sbb", standalone_mode=False, obj=started) or 0)
    except click.ClickException as error:
        error.show()
        return BAD_INPUT


def _comes_from_interrupt(error: BaseException | None) -> bool:
    """Click, and libraries that are being imported, turn Ctrl-C into exceptions of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
