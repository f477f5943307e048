"""Gather README.md and docs/ in build/docs/, from which `make site` builds the site.

The README becomes the home page. It lies outside docs/ in the repository, so the links from it and
to it are rewritten. A link to any other file outside docs/ becomes plain text, because the site
does not hold that file.
"""

import re
import shutil
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
README = ROOT / "README.md"
GATHERED = ROOT / "build/docs"
LINK = re.compile(r"\[(?P<text>[^\[\]]*)\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)]*)?\)")


def with_site_links(page: Path) -> str:
    """Return the page's text, with its links made relative to the top of the site."""

    def rewrite(link: re.Match[str]) -> str:
        target = (page.parent / link["path"]).resolve()
        if not target.exists():
            return link[0]  # the strict build will report it
        if target != README and not target.is_relative_to(DOCS):
            return link["text"]
        path = "index.md" if target == README else target.relative_to(DOCS).as_posix()
        return f"[{link['text']}]({path}{link['anchor'] or ''})"

    return LINK.sub(rewrite, page.read_text(encoding="utf-8"))


def main() -> None:
    """Replace build/docs/ by a fresh copy of the pages, figures and assets."""
    shutil.rmtree(GATHERED, ignore_errors=True)
    shutil.copytree(DOCS, GATHERED, ignore=shutil.ignore_patterns("tools"))
    for page in [README, *DOCS.glob("*.md")]:
        name = "index.md" if page == README else page.name
        (GATHERED / name).write_text(with_site_links(page), encoding="utf-8")


if __name__ == "__main__":
    main()
