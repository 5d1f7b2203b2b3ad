"""What the pages share: their sections, their embedded figures and their templates."""

import base64
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import jinja2

import ssvep_jax
from ssvep_jax.reporting.tables import Table

if TYPE_CHECKING:  # printing a table does not load matplotlib
    from ssvep_jax.reporting.plots.style import Plot

_MAX_ROWS = 400  # on the page; the files have every row


@dataclasses.dataclass(frozen=True)
class Image:
    title: str
    caption: str
    source: str  # a data URL

    @classmethod
    def from_files(cls, plot: "Plot", rendered: Mapping[str, bytes]) -> Self:
        """From what `style.render` gave: its SVG if it made one, and else its PNG."""
        kind, content = ("svg+xml", rendered["svg"]) if "svg" in rendered else ("png", rendered["png"])
        return cls(plot.title, plot.caption, f"data:image/{kind};base64,{base64.b64encode(content).decode()}")


@dataclasses.dataclass(frozen=True)
class Section:
    title: str
    overview: Sequence[str]
    warnings: Sequence[str]
    parts: Mapping[str, Sequence[Table | Image | str]]  # by heading


def render_page(template: str, sections: Sequence[Section], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ssvep_jax.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shared = {"sections": sections, "max_rows": _MAX_ROWS, "version": ssvep_jax.__version__}
    return environment.get_template(template).render(**shared, **values)
