"""Runs the examples of a Markdown page in the working directory, and compares what they print.

| Block | What happens |
| --- | --- |
| Any that begins with `# file: NAME` | It is written to that file |
| `python` | It runs. A page's blocks share their variables, as in a notebook |
| `sh` | Each line that begins with `testbed` runs, and must succeed, or end in `# exit code N` |
| `output` | It must be what the example before it printed. `...` stands for any words; spacing is ignored |

`python -m tests.pages PAGE` runs a page, and replaces each of its pictures that its code has drawn.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
from pathlib import Path

from PIL import Image

from experiments.cli import main


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def pictures(page):
    paths = re.findall(r'(?:!\[[^]]*]\(|<img src=")([^)"]*)', page.read_text(encoding="utf-8"))
    return [page.parent / path for path in paths]


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        if line.startswith("testbed "):
            stated = re.search(r"# exit code (\d+)$", line)
            assert main(shlex.split(line, comments=True)[1:]) == (int(stated[1]) if stated else 0), line


def agree(stated, printed):
    pattern = "".join(r"(?:\S+ )*?" if word == "..." else re.escape(word + " ") for word in stated.split())
    return bool(re.fullmatch(pattern, "".join(word + " " for word in printed.split())))


def run_examples(page, variables):
    printed = None
    for language, text in blocks(page):
        if file := re.match(r"# file: (\S+)\n", text):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(text[file.end() :], encoding="utf-8")
        elif language in ("python", "sh"):
            with contextlib.redirect_stdout(printed := io.StringIO()):
                if language == "python":
                    exec(compile(text, str(page), "exec"), variables)
                else:
                    run_commands(text)
        elif language == "output":
            assert printed is not None, f"{page.name} states an output before any example"
            got = printed.getvalue()
            assert agree(text, got), f"{page.name} states\n\n{text}\nbut the example prints\n\n{got}"


def redraw(page):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_examples(page, {"__name__": "__main__"})
        for picture in pictures(page):
            if Path(picture.name).exists():
                Image.open(picture.name).convert("RGB").quantize(128, dither=0).save(picture, optimize=True)


if __name__ == "__main__":
    redraw(Path(sys.argv[1]).resolve())
