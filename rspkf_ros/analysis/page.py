"""What the HTML reports share."""

import base64
import io
from typing import Any

PAGE_START = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">"""
"""Its policy lets a page run no script and load nothing."""

_PLAIN_STYLE = """<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: white;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { font-size: 1.2rem; margin: 2rem 0 0.4rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #ddd; }
img { width: 100%; }
</style>"""


def plain_head(title: str) -> str:
    """The style and the title of an attack's page."""
    return f"{_PLAIN_STYLE}\n<title>{title}</title>\n<h1>{title}</h1>"


def picture(heading: str, drawing: Any) -> str:
    """A Matplotlib figure under a heading, held in the page itself."""
    drawing.savefig(image := io.BytesIO(), format="png", dpi=140)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return f'<h2>{heading}</h2><img alt="{heading}" src="{source}">'
