import base64

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from ssvep_jax.reporting.markup import Image
from ssvep_jax.reporting.plots import fonts, style

NAME = "王さ한"


@pytest.fixture(autouse=True)
def _only_matplotlibs_fonts(monkeypatch):
    own = [entry for entry in font_manager.fontManager.ttflist if "mpl-data" in entry.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)


def labelled(name):
    def draw():
        figure = style.new_figure(1, 2)
        style.label_ticks(figure.subplots().xaxis, [name], 1)
        return figure

    return style.Plot("name", "Name", "", draw)


def install_font(path, letters):
    """Each of its letters is a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 800))
    pen.lineTo((800, 0))
    pen.closePath()
    glyph, builder = pen.glyph(), FontBuilder(1000)
    builder.setupGlyphOrder([".notdef", "triangle"])
    builder.setupCharacterMap({ord(letter): "triangle" for letter in letters})
    builder.setupGlyf({".notdef": glyph, "triangle": glyph})
    builder.setupHorizontalMetrics({".notdef": (1000, 0), "triangle": (1000, 0)})
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangles", "styleName": "Regular", "psName": "Triangles"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    font_manager.fontManager.addfont(path)


def test_without_a_font_the_browser_draws_the_name():
    plot = labelled(NAME)
    kind, _, content = Image.from_files(plot, style.render(plot, ["png"])).source.partition(",")
    assert kind == "data:image/svg+xml;base64" and f">{NAME}</text>" in base64.b64decode(content).decode()
    assert style.render(labelled("Ærø Ж µ"), ["png"]).keys() == {"png"}


def test_an_installed_font_draws_the_name(tmp_path):
    boxes = style.render(labelled(NAME), ["png"])
    install_font(tmp_path / "triangles.ttf", NAME)
    assert fonts.fallbacks({*NAME, "語"}) == (["Triangles"], {"語"})
    rendered = style.render(labelled(NAME), ["png", "pdf"])
    assert "svg" not in rendered and rendered["png"] != boxes["png"] and b"Triangles" in rendered["pdf"]
