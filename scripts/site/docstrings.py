"""Docstrings as Markdown.

Ours differ from Google's style, which mkdocstrings parses: several arguments may share an entry,
an example needs no heading, and formulas are plain text.
"""

import re
import textwrap

import griffe

_SECTION = re.compile(r"^(Args|Attributes|Returns|Yields|Raises):\n((?: +.*\n?|\n)*)", re.MULTILINE)
_EXAMPLE = re.compile(r"^(?:Examples?:\n)?( *>>> .*\n?(?:.+\n?)*)", re.MULTILINE)
_ENTRY = re.compile(r"^([*\w][*\w, ]*?)( \(.*?\))?:\s+", re.MULTILINE)
_CODE = re.compile(r"(``.+?``|`.+?`|^ {4}.*?$)", re.DOTALL | re.MULTILINE)


def _escape(text: str) -> str:
    """Outside code, the signs of a formula are no markup."""
    parts = _CODE.split(text)
    parts[::2] = [re.sub(r"([*_\[\]])", r"\\\1", part).replace("<", "&lt;") for part in parts[::2]]
    return "".join(parts)


def _section(title: str, body: str) -> str:
    lead, *entries = _ENTRY.split(textwrap.dedent(body))
    if title in ("Returns", "Yields") or not entries:
        return f"**{title}:** {_escape(' '.join(body.split()))}"
    lines = [f"**{'Arguments' if title == 'Args' else title}**\n\n{_escape(lead)}"]
    for names, shape, text in zip(entries[::3], entries[1::3], entries[2::3], strict=True):
        quoted = ", ".join(f"`{name.strip()}`" for name in names.split(","))
        lines.append(f"- {quoted}{shape or ''}: {_escape(' '.join(text.split()))}")
    return "\n".join(lines)


def as_markdown(docstring: str) -> str:
    blocks = []
    for i, part in enumerate(_EXAMPLE.split(docstring)):
        if i % 2:
            blocks.append(f"```pycon\n{textwrap.dedent(part).rstrip()}\n```")
            continue
        lead, *rest = _SECTION.split(part)
        blocks.append(_escape(lead))
        for title, body, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
            blocks += [_section(title, body), _escape(after)]
    return "\n\n".join(block.strip("\n") for block in blocks if block.strip())


class AsMarkdown(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = as_markdown(obj.docstring.value)
