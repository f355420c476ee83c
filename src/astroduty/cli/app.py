"""The ``astroduty`` command."""

import gc
import os
import sys
from collections import Counter
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from astroduty.cli import output
from astroduty.common.errors import AstrodutyError
from astroduty.common.findings import Finding, report
from astroduty.common.progress import showing
from astroduty.common.text import printable
from astroduty.common.version import __version__
from astroduty.observations.rules import RULES

BAD_INPUT, CHECKS_FAILED = 2, 3
# Each with its module. Only that of the command which is run is imported.
COMMANDS = {
    "demo": "bundled",
    "estimate": "sources",
    "fit": "classes",
    "count": "curves",
    "episodes": "curves",
    "states": "states",
    "during": "curves",
    "scan": "scanning",
    "bootstrap": "sources",
    "plan": "planning",
    "priors": "bundled",
}


class _Help:
    def format_help(self: Any, ctx: Any, formatter: Any) -> None:
        for flag in self.get_params(ctx):
            flag.display_type = lambda ctx: ""  # Or else Typer shows a <bool> or a <list[Path]>.
        super().format_help(ctx, formatter)  # type: ignore[misc]


class Group(_Help, TyperGroup):
    """The top level."""


class Command(_Help, TyperCommand):
    """Runs a function that returns an `Answer`, and gives that in the forms that are asked for."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        self.given: Counter[Any] = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> None:
        if not gc.isenabled():  # What was imported so far need never be collected.
            gc.freeze()
            gc.enable()
        with output.messages() as heard, showing(True):
            for flag, times in self.given.items():
                if times > 1 and not (flag.multiple or flag.is_flag):
                    report(Finding("option-repeated", flag=flag.opts[0]))
            answer, asked = super().invoke(ctx), ctx.params
            answer.give(heard, asked["json"], asked.get("out"), asked.get("plot"))
        if not answer.passed:
            raise typer.Exit(CHECKS_FAILED)


def application(names: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        cls=Group,
        callback=_top_level,
        rich_markup_mode="rich",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    rules = "\n\n".join(f"Rule {rule.form}. On: {rule.help}." for rule in RULES.values())
    for name in names:
        command = getattr(import_module(f"astroduty.cli.{COMMANDS[name]}"), name)
        app.command(cls=Command, epilog=rules * ("rule" in command.__annotations__))(command)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"astroduty {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", callback=_print_version, help="Print the version.")


def _top_level(version: Annotated[bool, _VERSION] = False) -> None:
    """What fraction of the time is a source active, and how sure are we?

    The method is that of Romano et al. 2014 (A&A 572, A97). Start with: astroduty demo
    """


def _fail(message: str) -> NoReturn:
    lines = "\n  ".join(map(printable, message.split("\n  ")))
    for stream, text in ((sys.stdout, ""), (sys.stderr, f"error: {lines}\n" * bool(message))):
        try:
            print(text, end="", file=stream, flush=True)
        except OSError:  # Or else Python would try again at exit, and complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    sys.exit(BAD_INPUT)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A narrow code page must not crash on a name.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        try:
            application(COMMANDS.keys() & sys.argv[1:2] or COMMANDS)(prog_name="astroduty")
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except AstrodutyError as error:
        _fail(str(error))
    except MemoryError:
        _fail("There is not enough memory for this input. Split it by source, and run each part.")
    except OSError as error:
        place = f"{error.filename}: cannot be used" if error.filename else "Writing failed"
        is_quiet = isinstance(error, BrokenPipeError)  # As when piped to head.
        _fail("" if is_quiet else f"{place}: {error.strerror or error}.")
    finally:
        gc.freeze()  # Collecting the libraries' objects at exit takes a sixth of a short run.
