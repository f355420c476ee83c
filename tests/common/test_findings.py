import ast
import contextvars
import string
import sys
import tomllib
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

import astroduty as ad
from astroduty import AstrodutyWarning
from astroduty.cli import output
from astroduty.common.findings import Finding, catalogue, in_order, listen, report

PACKAGE = Path(ad.__file__).parent
IN_ORDER = ["wrong", "also wrong", "limited", "also limited"]


@pytest.fixture
def any_text(monkeypatch):
    for severity in ("warning", "notice"):
        monkeypatch.setitem(catalogue(), severity, {"severity": severity, "text": "{text}"})


def warn(text, serious=False):
    report(Finding("warning", serious=serious, text=text))


def work():
    warn("limited")
    warn("wrong", serious=True)
    report(Finding("notice", text="done"))
    warn("also limited")
    warn("also wrong", serious=True)
    warn("limited")


def nodes_of_the_source():
    for path in PACKAGE.rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text("utf-8")))


def test_each_code_is_worded_once_and_is_used_and_each_warning_has_help():
    files = (PACKAGE / "messages").glob("*.toml")
    codes = [code for path in files for code in tomllib.loads(path.read_text("utf-8"))]
    assert sorted(codes) == sorted(catalogue())
    texts = {node.value for node in nodes_of_the_source() if isinstance(node, ast.Constant)}
    assert [code for code in codes if code not in texts] == []
    warned = {code: entry for code, entry in catalogue().items() if entry["severity"] != "notice"}
    assert [code for code, entry in warned.items() if not entry.get("help")] == []


def test_each_finding_gives_the_figures_that_its_text_needs():
    checked = 0
    for call in nodes_of_the_source():
        is_finding = isinstance(call, ast.Call) and getattr(call.func, "id", "") == "Finding"
        if is_finding and call.args and isinstance(call.args[0], ast.Constant):
            code, given = call.args[0].value, {keyword.arg for keyword in call.keywords}
            fields = (part[1] for part in string.Formatter().parse(catalogue()[code]["text"]))
            needed = {name.split(".")[0].split("[")[0] for name in fields if name}
            assert None in given or needed <= given | {"sources", "n_sources"}, code
            checked += 1
    assert checked > 50


def test_json_and_python_carry_the_code(cli):
    document = cli("estimate", "--n-obs", 9, "--n-on", 0, "--json").json
    (finding,) = document["findings"]
    assert (finding["code"], finding["figures"]["kind"]) == ("one-sided-limit", "upper")
    assert document["notices"] == [finding["text"]]
    with pytest.warns(AstrodutyWarning) as caught:
        contextvars.Context().run(ad.estimate(n_obs=9, n_on=1).interval, kind="normal")
    assert catalogue()[caught[0].message.code]["text"].startswith("The normal limit")


def test_python_hears_serious_warnings_first_and_each_once(any_text):
    with pytest.warns(AstrodutyWarning) as caught:
        contextvars.Context().run(in_order()(work))
    assert [str(item.message) for item in caught] == IN_ORDER
    assert {item.filename for item in caught} == {__file__}


def test_the_order_holds_across_nested_calls(heard, any_text):
    with in_order():
        for name in "ab":
            with listen(prefix=f"{name}: "), in_order():
                work()
    assert heard.warnings[:5] == [f"{x}: {y}" for x in "ab" for y in IN_ORDER[:2]] + ["a: limited"]


def test_the_terminal_gets_them_last_even_after_an_error(capsys, any_text):
    with pytest.raises(KeyError), output.messages():
        work()
        raise KeyError
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["notice: done", *(f"warning: {text} [warning]" for text in IN_ORDER)]


@pytest.mark.parametrize(("shell", "is_plain"), [(object(), True), (None, False)])
def test_a_notebook_shows_only_the_text(monkeypatch, any_text, shell, is_plain):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    with pytest.warns(AstrodutyWarning) as caught:
        contextvars.Context().run(warn, "mind")
    ours = warnings.formatwarning(caught[0].message, AstrodutyWarning, "cell.py", 1)
    assert (ours == "Warning: mind [warning]\n") == is_plain
    assert warnings.formatwarning("other", UserWarning, "cell.py", 1).startswith("cell.py:1")


def test_a_real_fit_puts_first_what_changes_its_conclusion():
    def fit():
        fluxes = ad.load_example("3fgl-fluxes")
        options = {"intrinsic": False, "correlated": False, "method": "exact", "shape": "beta"}
        return ad.fit_class(fluxes, source_class="fsrq", rule="mean", **options)

    with pytest.warns(AstrodutyWarning) as caught:
        result = contextvars.Context().run(fit)
    texts = [str(item.message) for item in caught]
    assert texts == list(result.warnings) and len(set(texts)) == len(texts) > 1
    assert "decides nothing" in texts[0] and "no scatter" in texts[1]
    assert max(map(len, texts)) <= 200 and {item.filename for item in caught} == {__file__}
