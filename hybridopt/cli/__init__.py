"""The command line: parse, call the API, print. Nothing heavy is imported until a command runs."""

import atexit
import gc
import os
import sys

import typer

from ..base.errors import HybridoptError
from ..base.version import __version__
from . import analysing, demo, designing, fitting, inspecting, output, profiling, transferring

_YOUNG_OBJECTS = 100_000  # between collections; the imports make that many, and none is garbage

app = typer.Typer(
    help="Hybrid bioprocess models: learn the kinetics inside the mass balances, then design the next feed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_COMMANDS = (
    demo.demo,
    inspecting.draft,
    inspecting.check,
    inspecting.rates,
    fitting.fit,
    fitting.predict,
    fitting.validate,
    profiling.profile,
    fitting.distil,
    transferring.transfer,
    designing.optimize,
    designing.propose,
    analysing.whatif,
    analysing.characterize,
    designing.export,
)
for command in _COMMANDS:
    app.command()(command)
app.command("import")(inspecting.import_)


def _show_version(asked: bool) -> None:
    if asked:
        output.show(f"hybridopt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Exits with 1 for bad input or a failed solve, 2 for bad usage and 3 for a result not to be trusted."""
    if arguments is None:  # the process is ours
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # fits use one, and idle ones slow the imports
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)  # spares the last collections
    with output.plain_warnings():
        try:
            app(arguments, prog_name="hybridopt")
        except SystemExit as end:
            if end.code or not output.outcome.is_cut_short:
                raise
        except HybridoptError as error:
            output.say(f"Error: {error}")
        except MemoryError:
            output.say("Error: out of memory. Use fewer runs, members or weights.")
        except OSError as error:  # such as a full disk under the help text
            output.say(f"Error: {error}")
            if arguments is None:
                output.mute(sys.stdout)
        sys.exit(output.outcome.failure)
