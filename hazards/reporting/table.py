"""A table that renders itself in each format, and the cells that it is made of."""

from dataclasses import replace
from pathlib import Path

from hazards.reporting.grid import Cell, Grid, Number, Row, Span
from hazards.reporting.renderers.html import STYLE, as_html
from hazards.reporting.renderers.latex import as_latex
from hazards.reporting.renderers.text import as_csv, as_markdown, as_text
from hazards.reporting.renderers.word import as_word

__all__ = ["Cell", "Number", "Row", "Span", "Table"]

Target = str | Path | None


class Table(Grid):
    """A table for people. It prints as text, and shows itself in Jupyter.

    Each `to_` method returns text or bytes. Given a `path`, it also writes them there, text as
    UTF-8, in place of any file of that name.

    Attributes
    ----------
    title : str
        The caption.
    header, body, footer : tuple
        The rows of each part. A row's first cell is its label.
    notes : tuple of str
        The notes beneath the table.
    """

    def to_text(self, path: Target = None) -> str:
        """The table as fixed-width text.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to.

        Returns
        -------
        str
            The lines, with the notes last.
        """
        return _keep_text(as_text(self), path)

    def to_markdown(self, path: Target = None) -> str:
        """The table as GitHub-flavoured Markdown.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to.

        Returns
        -------
        str
            The title, the table and its notes.
        """
        return _keep_text(as_markdown(self), path)

    def to_html(self, path: Target = None) -> str:
        """The table as a fragment of HTML.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to.

        Returns
        -------
        str
            ASCII, with styles that touch nothing else on its page.
        """
        fragment = f"<style>{STYLE}</style>\n{as_html(replace(self, diagnostics=()))}"
        return _keep_text(fragment.encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_latex(self, path: Target = None, *, label: str | None = None) -> str:
        """The table as LaTeX, which needs the packages booktabs and graphicx.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to.
        label : str, optional
            The table is labelled `tab:label`. By default that is the file's name without its
            suffix, or else `estimates`.

        Returns
        -------
        str
            A float, or several if the table is too large for a page.
        """
        label = label or (Path(path).stem if path else "estimates")
        return _keep_text(as_latex(self, label), path)

    def to_csv(self, path: Target = None) -> str:
        """The table as CSV.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to.

        Returns
        -------
        str
            Bare numbers of ten significant digits.
        """
        text = as_csv(self)
        # Without a byte order mark, Excel misreads all but ASCII.
        return _keep_text(text, path, "ascii" if text.isascii() else "utf-8-sig")

    def to_word(self, path: Target = None) -> bytes:
        """The table as a Word document.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to.

        Returns
        -------
        bytes
            A .docx file, with numbers as printed.
        """
        return _keep(as_word(self), path)

    def to_excel(self, path: Target = None) -> bytes:
        """The table as an Excel workbook.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to.

        Returns
        -------
        bytes
            An .xlsx file, with unrounded numbers.
        """
        from hazards.reporting.renderers.excel import as_excel  # openpyxl is slow to load

        return _keep(as_excel(self), path)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


def _keep(content: bytes, path: Target) -> bytes:
    if path is not None:
        Path(path).write_bytes(content)
    return content


def _keep_text(text: str, path: Target, encoding: str = "utf-8") -> str:
    if path is not None:
        _keep(text.encode(encoding), path)
    return text
