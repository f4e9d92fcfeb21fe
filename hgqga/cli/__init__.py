"""The `hgqga` command. This is the only package that imports Hydra.

A command takes this path through the modules:

1. `arguments` checks what was typed, and spells it as Hydra's overrides.
2. `launch` has Hydra compose them with the files of `conf` into the configuration of a job. With
   `-m`, `sweep` lists and launches many jobs, on a cluster with the help of `slurm`.
3. `job` runs one job in its folder, where `inputs` keeps track of the user's files.
4. `tasks` does the work, or `optimize` for the default task. `build` makes the algorithm, the
   backend and the calls, and `problem` the problem, with `yaml_files`, `user_code` and `program`.
5. `terminal` prints the results and words the errors.

With `resume=FOLDER`, `resume` loads the jobs in place of step 2, and `changes` decides which of
their keys may differ. Whatever depends on the version of Hydra is in `internals`.
"""

import io
import sys
from collections.abc import Sequence

from hgqga import __version__, parallel
from hgqga.cli import arguments, conf, launch, terminal
from hgqga.cli.resume import resume_folder
from hgqga.cli.sweep.run import run_sweep

__all__ = ["main"]

_INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `hgqga` command in this process.

    Args:
        argv: The command's arguments, without the program's name. By default, `sys.argv[1:]`.

    Returns:
        The exit status: 0 on success, 1 after an error, which has been printed, and 130 after
        Ctrl-C.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy encoding must not cost a result
            stream.reconfigure(errors="backslashreplace")
    try:
        with parallel.keep_helpers():
            _dispatch(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        return _INTERRUPTED
    except terminal.AlreadyReported:
        return 1
    except terminal.EXPECTED_ERRORS as error:
        terminal.warn(f"Error: {terminal.error_message(error)}")
        return 1
    return 0


def _dispatch(argv: list[str]) -> None:
    """Print the help or the version, resume a folder, or start a job or a sweep."""
    if {"-h", "--help"} & set(argv):
        print(conf.help_text(), end="")
        return
    if "--version" in argv:
        print(f"hgqga {__version__}")
        return
    command = arguments.expand_sweeper_params(arguments.clean(argv))
    if resumes := [argument for argument in command if argument.startswith("resume=")]:
        command.remove(resumes[0])
        resume_folder(resumes[0].removeprefix("resume="), command)
    elif multirun := launch.start(arguments.for_hydra(command)):
        run_sweep(multirun, command)
