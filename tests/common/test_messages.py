import contextvars
import sys
import warnings
from types import SimpleNamespace

import pytest

import astroduty as ad
from astroduty import AstrodutyWarning
from astroduty.cli import output
from astroduty.common.messages import in_order, listen, notice, warn

IN_ORDER = ["wrong", "also wrong", "limited", "also limited"]


def work():
    warn("limited")
    warn("wrong", serious=True)
    notice("done")
    warn("also limited")
    warn("also wrong", serious=True)
    warn("limited")


def test_python_hears_serious_warnings_first_and_each_once():
    with pytest.warns(AstrodutyWarning) as caught:
        contextvars.Context().run(in_order()(work))
    assert [str(item.message) for item in caught] == IN_ORDER
    assert {item.filename for item in caught} == {__file__}


def test_the_order_holds_across_nested_calls(heard):
    with in_order():
        for name in "ab":
            with listen(prefix=f"{name}: "), in_order():
                work()
    assert heard.warnings[:5] == [f"{x}: {y}" for x in "ab" for y in IN_ORDER[:2]] + ["a: limited"]


def test_the_terminal_gets_them_last_even_after_an_error(capsys):
    with pytest.raises(KeyError), output.messages():
        work()
        raise KeyError
    lines = capsys.readouterr().err.splitlines()
    assert lines == ["notice: done", *(f"warning: {text}" for text in IN_ORDER)]


@pytest.mark.parametrize(("shell", "is_plain"), [(object(), True), (None, False)])
def test_a_notebook_shows_only_the_text(monkeypatch, shell, is_plain):
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    with pytest.warns(AstrodutyWarning):
        contextvars.Context().run(warn, "mind")
    ours = warnings.formatwarning("mind", AstrodutyWarning, "cell.py", 1)
    assert (ours == "Warning: mind\n") == is_plain
    assert warnings.formatwarning("other", UserWarning, "cell.py", 1).startswith("cell.py:1")


def test_a_real_fit_puts_first_what_changes_its_conclusion():
    def fit():
        fluxes = ad.load_example("3fgl-fluxes")
        return ad.fit_class(fluxes, source_class="fsrq", rule="mean", method="exact")

    with pytest.warns(AstrodutyWarning) as caught:
        result = contextvars.Context().run(fit)
    texts = [str(item.message) for item in caught]
    assert texts == list(result.warnings) and len(set(texts)) == len(texts) > 2
    assert "--intrinsic" in texts[0] and "--correlated" in texts[1]
    assert max(map(len, texts)) <= 200 and {item.filename for item in caught} == {__file__}
