"""The examples in the manual and the docstrings run, and print what they show."""

import doctest
import re

import examples
import generated
import pytest
import typer
from examples import DOCS, PAGES

import astroduty as ad
from astroduty.cli.app import application
from astroduty.common.findings import catalogue

QUICK = {"one-source.md"}


def name_of(page):
    return page.relative_to(DOCS.parent).as_posix()


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name_of(page), marks=() if page.name in QUICK else pytest.mark.slow)
        for page in PAGES
        if examples.examples_of(page)
    ],
)
def test_a_page_shows_what_its_examples_give(page, request, tmp_path):
    """After a change that is meant, `python docs/examples.py PAGE` refreshes the page."""
    if examples.needs_originals(page):
        request.getfixturevalue("shared")
    assert examples.run(page, tmp_path) == page.read_text("utf-8")
    drawn = {path.name for path in tmp_path.glob("*.png")} | {"overview.png", "true-fluxes.png"}
    assert set(examples.figures_of(page)) <= drawn


@pytest.mark.parametrize(
    "example",
    [
        "```pycon\n>>> 1 + 1\n3\n```\n",
        "```console\n$ astroduty estimate --n-obs 5 --n-on 1\nsource 5 40.0\n```\n",
    ],
)
def test_a_wrong_output_is_caught(example, write, tmp_path):
    assert examples.run(write(example, "page.md"), tmp_path) != example


@pytest.mark.parametrize(
    "name", [name for name in ad.__all__ if ">>>" in (getattr(ad, name).__doc__ or "")]
)
def test_docstring_examples(name):
    parser, text = doctest.DocTestParser(), getattr(ad, name).__doc__
    names = {public: getattr(ad, public) for public in ad.__all__}
    results = doctest.DocTestRunner().run(parser.get_doctest(text, names, name, name, 0))
    assert results.attempted and not results.failed


def flags():
    commands = typer.main.get_command(application()).commands.values()
    options = [option for command in commands for option in command.params]
    return {flag for one in options for flag in one.opts + one.secondary_opts if flag[:2] == "--"}


def reference(name):
    return generated.fill((DOCS / "reference" / name).read_text("utf-8"))


def test_the_reference_has_every_flag_code_and_public_name():
    assert flags() <= set(re.findall(r"--[\w-]+", reference("commands.md")))
    assert set(catalogue()) <= set(
        re.findall(r"(?m)^(?:### |\| `)([\w-]+)", reference("warnings.md"))
    )
    assert [name for name in ad.__all__ if name not in reference("python.md")] == ["__version__"]


def test_the_pages_name_only_flags_that_exist():
    known = flags() | {"--help", "--version"}
    for page in PAGES:
        if page.name != "contributing.md":
            named = re.findall(r"(?<![\w#-])--[a-z][\w-]*", page.read_text("utf-8"))
            assert set(named) <= known, name_of(page)


def test_the_readme_links_to_files_that_exist():
    links = re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8"))
    assert links and [link for link in links if not (DOCS.parent / link).exists()] == []


def test_the_citation_is_of_this_version():
    assert f"\nversion: {ad.__version__}\n" in (DOCS.parent / "CITATION.cff").read_text("utf-8")


def test_the_tutorials_sentence_quotes_the_output_above_it():
    page = DOCS / "tutorial.md"
    quoted = re.findall(r"\d+\.\d+", " ".join(re.findall(r"(?m)^> .*", page.read_text("utf-8"))))
    assert quoted and set(quoted) <= set(re.findall(r"\d+\.\d+", examples.examples_of(page)))
