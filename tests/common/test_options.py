import inspect
from dataclasses import dataclass

import pytest
import typer

import astroduty as ad
from astroduty.cli.options import command
from astroduty.cli.output import Answer
from astroduty.common.arguments import positive
from astroduty.common.options import Options, option, with_keywords


@dataclass(frozen=True, kw_only=True)
class Telescope(Options):
    mirror_size: float = option(1.0, "The mirror's diameter.", "METRES", check=positive)


def area(*, telescope: Telescope):
    """The collecting area."""
    return telescope.mirror_size**2


def test_one_declaration_gives_the_keyword_its_help_and_its_check():
    public = with_keywords(area)
    assert (public(), public(mirror_size=3)) == (1, 9)
    assert str(inspect.signature(public)) == "(*, mirror_size=1.0)"
    assert "mirror_size : float\n    The mirror's diameter." in public.__doc__
    with pytest.raises(ad.InputError, match="--mirror-size must be a finite number above 0"):
        public(mirror_size=0)
    with pytest.raises(
        ad.InputError, match=r"Unknown keyword mirorsize\. Did you mean mirror_size"
    ):
        public(mirorsize=3)


def test_and_the_flag(capsys):
    def show(*, telescope: Telescope):
        print(area(telescope=telescope))
        return Answer(dict, ())

    app = typer.Typer(add_completion=False)
    app.command()(command()(show))
    app(["--mirror-size", "3"], standalone_mode=False)
    assert capsys.readouterr().out == "9.0\n"
    assert typer.main.get_command(app).params[0].help == "The mirror's diameter."


@pytest.mark.parametrize("module", [ad, ad.plots, ad.models])
def test_no_public_function_hides_its_keywords(module):
    functions = filter(inspect.isfunction, (getattr(module, name) for name in module.__all__))
    for function in functions:
        kinds = {parameter.kind for parameter in inspect.signature(function).parameters.values()}
        assert inspect.Parameter.VAR_KEYWORD not in kinds and function.__doc__, function.__name__
