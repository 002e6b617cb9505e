"""Run the manual's code. As a script, write its pictures and the tutorial's notebook anew.

The pictures that stand directly after a block of Python are the figures that the block makes.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt

from magmaclust_torch.cli.main import main

DOCS = Path(__file__).resolve().parent
BLOCK = re.compile(r"```(python|sh)\n(.*?)```((?:\s*!\[[^\n]*\)$)*)", re.DOTALL | re.MULTILINE)


def run(page: Path, redraw: bool = False) -> dict:
    """Run a page's code and commands in the present folder, and return its variables."""
    variables: dict = {}
    for language, code, pictures in BLOCK.findall(page.read_text()):
        for command in re.findall(r"^magmaclust (.*)", code.replace("\\\n", ""), re.MULTILINE):
            if main(shlex.split(command, comments=True)):
                raise RuntimeError(f"{page.name}: magmaclust {command} failed")
        if language == "python":
            exec(compile(code, page.name, "exec"), variables)
            for number, name in zip(
                plt.get_fignums(), re.findall(r"\]\((.*)\)", pictures), strict=True
            ):
                if redraw:
                    plt.figure(number).savefig(page.parent / name, dpi=90)
            plt.close("all")
    return variables


def notebook(page: Path) -> str:
    """Return a page as a Jupyter notebook, in which the code draws its own pictures."""
    cells, parts = [], BLOCK.split(page.read_text())
    for text, language, code in zip(
        parts[::4], [*parts[1::4], ""], [*parts[2::4], ""], strict=True
    ):
        text += f"```sh\n{code}```" * (language == "sh")
        cells.append({"cell_type": "markdown", "source": text.strip()})
        if language == "python":
            cells.append(
                {
                    "cell_type": "code",
                    "source": code.strip(),
                    "outputs": [],
                    "execution_count": None,
                }
            )
    cells = [
        cell | {"id": str(j), "metadata": {}} for j, cell in enumerate(cells) if cell["source"]
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    content = {
        "cells": cells,
        "metadata": {"kernelspec": kernel},
        "nbformat": 4,
        "nbformat_minor": 5,
    }
    return json.dumps(content, indent=1) + "\n"


def photograph(report: Path, picture: Path) -> None:
    """Put the first screens of a report side by side. It needs Chromium."""
    width, height, count = 900, 1000, 2
    flags = [
        "--headless",
        "--hide-scrollbars",
        "--disable-background-networking",
        "--user-data-dir=profile",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    size = f"--window-size={width},{height * count + 200}"
    command = [shutil.which("chromium") or "google-chrome", *flags, size, "--screenshot=page.png"]
    subprocess.run([*command, report.resolve().as_uri()], check=True, capture_output=True)
    page = plt.imread("page.png")[: height * count]
    plt.imsave(
        picture,
        page.reshape(count, height, width, -1).swapaxes(0, 1).reshape(height, count * width, -1),
    )


if __name__ == "__main__":
    plt.switch_backend("agg")
    for path in sorted(DOCS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            if "](pictures/" in path.read_text():
                run(path, redraw=True)
            if path.name == "tutorial.md":
                photograph(Path("report.html"), DOCS / "pictures" / "report.png")
    (DOCS / "tutorial.ipynb").write_text(notebook(DOCS / "tutorial.md"))
