"""Puts the report's markup, styles, scripts and data into one HTML file."""

import base64
import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from mpp_dist.journal.file import JOURNAL
from mpp_dist.journal.lock import is_locked
from mpp_dist.journal.pictures import PICTURES
from mpp_dist.report.comparison import comparison_data
from mpp_dist.report.data import report_data
from mpp_dist.report.pictures import EmbeddedPictures, embedded_pictures
from mpp_dist.results.result import Result
from mpp_dist.version import __version__

# A page's scripts are concatenated in this order, and share one scope.
_SCRIPTS = {
    "report": (
        *(
            "text",
            "run",
            "estimates",
            "filters",
            "lists",
            "baseline",
            "plots",
            "scatter",
            "pairs",
            "parallel",
        ),
        *("profiles", "table", "front", "design", "beside", "curves", "fidelities", "effects", "progress"),
        *("tasks", "drivers", "binding", "failures"),
        *("requests", "steering", "queue", "study", "files", "pictures", "main"),
    ),
    "comparison": ("text", "run", "estimates", "plots", "requests", "comparison"),
}


def render(
    result: Result,
    *,
    models: Mapping[str, Any] | None = None,
    poll: str | None = None,
    service: str | None = None,
    api: str | None = None,
    home: str | None = None,
    status: Mapping[str, Any] | None = None,
) -> str:
    """Return the page, with the `model_data` in `models` if that is given.

    A live page polls the URL `poll` for new `report_json`, and links to `home`. Under the URL `service` it
    finds the models and the running simulations, and under `api` the pictures and the commands.
    """
    embedded = {"data": report_json(result, status), "models": _json(models)}
    pictures = EmbeddedPictures([], {}) if api else embedded_pictures(result)
    embedded["picture-places"] = _json(pictures.places)
    embedded |= {f"picture-{index}": _json(url) for index, url in enumerate(pictures.urls)}
    return _page("report", embedded, name=result.name, poll=poll, home=home, service=service, api=api)


def render_comparison(results: Sequence[Result]) -> str:
    """Return the page that compares these runs. Raise StudyError if they can't be compared."""
    data = comparison_data(results)
    *others, last = (run["label"] for run in data["runs"])
    return _page("comparison", {"data": _json(data)}, name=f"{', '.join(others)} and {last}")


def _page(page: str, embedded: Mapping[str, str], **values: Any) -> str:
    plotly, script, policy = _scripts(page)
    loader = jinja2.FunctionLoader(asset)
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return templates.get_template(f"{page}.html").render(
        version=__version__,
        policy=policy,
        style=asset("report.css"),
        # Escaping `<` keeps any text in the data from closing its script element.
        embedded={key: text.replace("<", "\\u003c") for key, text in embedded.items()},
        plotly=plotly,
        script=script,
        **values,
    )


def _json(data: Any) -> str:
    return json.dumps(data, separators=(",", ":"), allow_nan=False)


def report_json(result: Result, status: Mapping[str, Any] | None = None) -> str:
    """Return all that the page draws. `status` overrides the summary with what the journal can't show."""
    data = report_data(result)
    data["summary"].update(status or {})
    return _json(data)


def revision(directory: Path) -> str:
    """Return a cheap token that changes whenever the report would. Call this before reading the run."""
    journal = (directory / JOURNAL).stat()
    # A picture is written a moment after the line that names it.
    drawn = pictures.stat().st_mtime_ns if (pictures := directory / PICTURES).is_dir() else 0
    return f"{__version__}-{journal.st_size:x}-{journal.st_mtime_ns:x}-{drawn:x}-{is_locked(directory):d}"


def asset(name: str) -> str:
    return (resources.files(__package__) / "assets" / name).read_text(encoding="utf-8")


@cache
def _scripts(page: str) -> tuple[str, str, str]:
    """Return plotly.js, our script, and a Content Security Policy that lets only these two run."""
    from plotly.offline import get_plotlyjs

    ours = '(() => {\n"use strict";\n' + "\n".join(asset(f"{name}.js") for name in _SCRIPTS[page]) + "})();"
    plotly = get_plotlyjs()
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in (plotly, ours))
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    # The policy also keeps data from leaving the page.
    # plotly's 3D scenes compile functions at run time, and its pictures are saved through data and blob URLs.
    policy = (
        f"default-src 'none'; script-src {allowed} 'unsafe-eval'; style-src 'unsafe-inline'; "
        "img-src 'self' data: blob:; connect-src 'self'; base-uri 'none'; form-action 'none'"
    )
    return plotly, ours, policy
