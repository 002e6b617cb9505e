"""For MkDocs: scripts that the manual links to become files of the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]


def on_files(files, config):
    for path in (*ROOT.glob("examples/*.py"), *ROOT.glob("benchmarks/*.py")):
        files.append(
            File.generated(config, f"{path.parent.name}/{path.name}.txt", abs_src_path=str(path))
        )
    return files


def on_page_markdown(markdown, **context):
    return re.sub(r"\]\(\.\./((?:examples|benchmarks)/\w+\.py)\)", r"](\1.txt)", markdown)
