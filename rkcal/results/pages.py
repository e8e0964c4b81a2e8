"""A printout, as text and as HTML."""

from html import escape
from typing import NamedTuple


class PrintedTable(NamedTuple):
    head: list[str]
    rows: list[list[str]]


class Page(NamedTuple):
    title: str
    parts: list[str | PrintedTable]  # paragraphs and tables

    def as_text(self) -> str:
        return "\n\n".join(
            [self.title, *(part if isinstance(part, str) else _text(part) for part in self.parts)]
        )

    def as_html(self) -> str:
        parts = [f"<p>{_escaped(part)}</p>" if isinstance(part, str) else _html(part) for part in self.parts]
        title = f"<p><strong>{_escaped(self.title)}</strong></p>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{"".join(parts)}</div>'


def _text(table: PrintedTable) -> str:
    rows = [table.head, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _escaped(words: str) -> str:
    # The page's classes keep MathJax off; where it ignores them, a tag between two dollar signs does.
    return escape(words).replace("$", "<span>$</span>")


def _html(table: PrintedTable) -> str:
    def row(cells: list[str], tag: str) -> str:
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:left">{_escaped(cell)}</{tag}>' for cell in cells)
            + "</tr>"
        )

    body = "".join(row(cells, "td") for cells in table.rows)
    return f"<table><thead>{row(table.head, 'th')}</thead><tbody>{body}</tbody></table>"
