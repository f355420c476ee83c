"""Results as tables in Jupyter."""

from collections.abc import Mapping
from html import escape

import pandas as pd


def html_table(title: str, table: pd.DataFrame, *, index: bool = False) -> str:
    body = table.to_html(index=index, max_rows=20, float_format="{:.4g}".format, border=0)
    # The class stops MathJax from typesetting dollar signs in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b>{body}</div>'


def html_facts(title: str, facts: Mapping[str, object]) -> str:
    return html_table(
        title, pd.DataFrame({"": list(facts.values())}, index=list(facts)), index=True
    )
