import re

import pytest
import typer

from astroduty.cli.app import application

COMMANDS = typer.main.get_command(application()).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_shown_once_and_no_python_type(cli, name):
    shown = cli(name, "--help").out
    assert not re.search(r"<\w|(?<!=)\bVALUE\b", shown)
    for option in COMMANDS[name].params:
        if option.opts[0].startswith("--"):
            assert len(re.findall(rf"(?m)^│ {option.opts[0]} ", shown)) == 1, option.opts


def test_the_common_flags_come_first(cli):
    flags = re.findall(r"(?m)^│ (--[\w-]+)", cli("fit", "--help").out)
    assert flags[0] == "--rule"
    assert flags.index("--method") < flags.index("--draws") < flags.index("--encoding")


def test_the_rules_are_explained(cli):
    assert "is:A,B. On" in cli("estimate", "-h").out


def test_the_commands_are_listed(cli):
    shown = cli("--help").out
    assert all(f"│ {name} " in shown for name in COMMANDS) and "<" not in shown
