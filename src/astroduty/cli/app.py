"""The ``astroduty`` command."""

import gc
import sys
from typing import Annotated

import typer

from astroduty.cli import output
from astroduty.cli.commands.bootstrap import bootstrap
from astroduty.cli.commands.count import count
from astroduty.cli.commands.demo import demo
from astroduty.cli.commands.episodes import episodes
from astroduty.cli.commands.estimate import estimate
from astroduty.cli.commands.fit import fit
from astroduty.cli.commands.plan import plan
from astroduty.cli.commands.priors import priors
from astroduty.cli.commands.scan import scan
from astroduty.cli.help import Command, Group
from astroduty.common.errors import AstrodutyError
from astroduty.common.text import printable
from astroduty.common.version import __version__

BAD_INPUT = 2

app = typer.Typer(
    cls=Group,
    rich_markup_mode=None,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (demo, estimate, fit, count, episodes, scan, bootstrap, plan, priors):
    app.command(cls=Command)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        output.say(f"astroduty {__version__}")
        raise typer.Exit


@app.callback()
def _top_level(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """What fraction of the time is a source active, and how sure are we?

    The method is that of Romano et al. 2014 (A&A 572, A97). Start with: astroduty demo
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A narrow code page must not crash on a name.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        app(prog_name="astroduty")
    except AstrodutyError as error:
        print("error:", "\n  ".join(map(printable, str(error).split("\n  "))), file=sys.stderr)
        sys.exit(BAD_INPUT)
    finally:
        gc.freeze()  # Collecting the libraries' objects at exit takes a sixth of a short run.
