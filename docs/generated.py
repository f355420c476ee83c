"""A Sphinx extension that writes the reference's commands and warnings, from the code."""

import inspect
import re
import string
from collections.abc import Iterable, Iterator
from typing import Any

import typer

from astroduty.cli.app import application
from astroduty.common.findings import catalogue
from astroduty.common.options import COMMON, COUNTING, FILES
from astroduty.observations.rules import RULES

SHARED = (COUNTING, FILES)  # These sections are alike in most commands, so they are listed once.


def commands() -> Iterator[str]:
    shared: dict[str, dict[tuple[str, str], list[str]]] = {title: {} for title in SHARED}
    readers = []
    for name, command in typer.main.get_command(application()).commands.items():
        yield f"## {name}"
        for paragraph in inspect.cleandoc(command.help).replace("\b\n", "").split("\n\n"):
            _, is_example, example = paragraph.partition("astroduty ")
            if is_example and paragraph.startswith("Example"):
                yield "```sh\nastroduty " + re.sub(r"\n\s+", "\n", example) + "\n```"
            else:
                yield _text(paragraph)
        sections = _sections(command)
        for title, entries in sections.items():
            if title in SHARED:
                for entry in entries:
                    shared[title].setdefault(entry, []).append(name)
            else:
                yield _table((title, "Meaning"), entries)
        if links := [f"[{title}](#{_slug(title)})" for title in SHARED if title in sections]:
            readers.append(name)
            yield f"It also takes the flags under {' and '.join(links)}."
    for title, users in shared.items():
        yield f"## {title}"
        rows = [
            (flag, text if names == readers else f"{text} Only in {', '.join(names)}.")
            for (flag, text), names in users.items()
        ]
        yield _table(("Flag", "Meaning"), rows)


def _sections(command: Any) -> dict[str, list[tuple[str, str]]]:
    """Each flag with its help, under its heading."""
    sections: dict[str, list[tuple[str, str]]] = {COMMON: []}
    for flag in command.params:
        if flag.param_type_name == "option":
            entry = flag.get_help_record(typer.Context(command))
            sections.setdefault(flag.rich_help_panel or COMMON, []).append(entry)
        if "--rule" in flag.opts:
            sections["Rules"] = [(rule.form, f"On: {rule.help}.") for rule in RULES.values()]
    return sections


def findings() -> Iterator[str]:
    entries = sorted(catalogue().items())
    for title, severity in (("Serious warnings", "serious"), ("Other warnings", "warning")):
        yield f"## {title}"
        for code, entry in entries:
            if entry["severity"] == severity:
                yield f"### {code}\n\n> {_text(_outline(entry['text']))}"
                yield _text(entry.get("help", ""))
    yield "## Notices"
    notices = [(code, _outline(e["text"])) for code, e in entries if e["severity"] == "notice"]
    yield _table(("Code", "Text"), notices)


def _outline(template: str) -> str:
    """A message, with dots for what varies from run to run."""
    parts = string.Formatter().parse(template)
    return re.sub("…+", "…", "".join(text + "…" * bool(field) for text, field, _, _ in parts))


def _text(plain: str) -> str:
    """Plain text as Markdown, with its flags as code."""
    parts = re.split(r"(--[a-z][a-z0-9-]*)", " ".join(plain.split()))
    return "".join(
        f"`{part}`" if part.startswith("--") else re.sub(r"([\\`*_<>$|\[\]#])", r"\\\1", part)
        for part in parts
    )


def _table(header: tuple[str, str], rows: Iterable[tuple[str, str]]) -> str:
    lines = [f"| {header[0]} | {header[1]} |", "| --- | --- |"]
    lines += ["| `{}` | {} |".format(name.replace("|", r"\|"), _text(text)) for name, text in rows]
    return "{.generated}\n" + "\n".join(lines)


def _slug(title: str) -> str:
    return title.lower().replace(" ", "-")


def fill(page: str) -> str:
    for part in (commands, findings):
        if (mark := f"<!-- generated: {part.__name__} -->") in page:
            page = page.replace(mark, "\n\n".join(part()))
    return page


def setup(sphinx: Any) -> dict[str, bool]:
    def on_read(_sphinx: Any, _name: str, source: list[str]) -> None:
        source[0] = fill(source[0])

    sphinx.connect("source-read", on_read)
    # Sphinx cannot see that the code has changed.
    sphinx.connect("env-get-outdated", lambda *_: ["reference/commands", "reference/warnings"])
    return {"parallel_read_safe": True}
