"""The entry point: from the arguments, through Hydra, to jobs and an exit status."""

import io
import sys
from collections.abc import Sequence

from hgqga import __version__, parallel
from hgqga.cli import arguments, conf, launch, terminal
from hgqga.cli.resume import resume
from hgqga.cli.sweep import run
from hgqga.cli.terminal import warn

_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    typed = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy encoding must not cost a result
            stream.reconfigure(errors="backslashreplace")
    try:
        with parallel.keep_helpers():
            _run(typed)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except terminal.Reported:
        return 1
    except terminal.EXPECTED as error:
        warn(f"Error: {terminal.message(error)}")
        return 1
    return 0


def _run(typed: list[str]) -> None:
    if {"-h", "--help"} & set(typed):
        print(conf.help_text(), end="")
        return
    if "--version" in typed:
        print(f"hgqga {__version__}")
        return
    typed = run.with_typed_params(arguments.checked(typed))
    if folders := [argument for argument in typed if argument.startswith("resume=")]:
        typed.remove(folders[0])
        resume(folders[0].removeprefix("resume="), typed)
    elif multirun := launch.start(arguments.for_hydra(typed)):
        run.run(multirun, typed)
