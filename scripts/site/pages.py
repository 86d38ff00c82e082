"""MkDocs hooks: the README as the first page and the navigation, and the reference's pages."""

import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_ROW = re.compile(r"^\| \[(.+?)\]\((?:docs/)?([\w/-]+\.md)\)", re.MULTILINE)
_PACKAGE = re.compile(r"^\| `spdnet\.(\w+)`", re.MULTILINE)
_OUTSIDE_DOCS = re.compile(r"\[([^\]]+)\]\(\.\./[^)]*\)")


def _read(name: str) -> str:
    return (ROOT / name).read_text("utf-8")


def _packages() -> list[str]:
    return _PACKAGE.findall(_read("docs/reference.md"))


def _reference(package: str) -> str:
    module = griffe.visit(
        package, ROOT / "spdnet" / package, _read(f"spdnet/{package}/__init__.py")
    )
    names = sorted(map(str, module.exports), key=str.lower)
    entries = (f"::: spdnet.{package}.{name}" for name in names)
    return "\n\n".join([f"# spdnet.{package}", module.docstring.value, *entries])


def on_config(config: MkDocsConfig) -> None:
    pages = _ROW.findall(_read("README.md").partition("## Manual")[2])
    examples = [{title: path} for title, path in _ROW.findall(_read("docs/examples.md"))]
    packages = [{f"spdnet.{name}": f"reference/{name}.md"} for name in _packages()]
    config.nav = [
        {"Start": "index.md"},
        *({title: path} for title, path in pages if path not in ("examples.md", "reference.md")),
        {"Examples": [{"Overview": "examples.md"}, *examples]},
        {"Reference": [{"Overview": "reference.md"}, *packages]},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    contents = {
        "index.md": _read("README.md")
        .replace("](docs/", "](")
        .replace("](LICENSE)", "](LICENSE.txt)"),
        "LICENSE.txt": _read("LICENSE"),
        "iframe-worker.js": _read("scripts/site/iframe-worker.js"),
        **{f"reference/{name}.md": _reference(name) for name in _packages()},
    }
    for path, content in contents.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri == "reference.md":
        return _PACKAGE.sub(r"| [`spdnet.\1`](reference/\1.md)", markdown)
    # The site holds no source files, so a link to one becomes its text.
    return markdown if "/" in page.file.src_uri else _OUTSIDE_DOCS.sub(r"\1", markdown)
