"""Following a page of the manual as a reader would, block by block.

    ```python     is run
    ```pycon      is run, and must print what it shows
    ```toml       is written to a file if its first line is `# FILE`, and added if `# add to FILE`
    ```console    each `$ hazards`, `$ cat`, `$ head -N` or `$ cp` must print the lines shown

`...` stands for lines left out, or for the rest of a line. A page with `<!-- continues PAGE -->`
starts in the folder that PAGE left. To see a page's whole output, and keep its files and figures:

    python -m tests.manual docs/stress.md FOLDER
"""

import doctest
import io
import re
import shlex
import shutil
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

from filelock import FileLock
from matplotlib import pyplot

from pipelines.cli import main

BLOCK = re.compile(r"(?ms)^```(\w+)\n(.*?)^```$")
TIMING = re.compile(r" \([\d.]+ s[^)]*\)$")
_LENIENT = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def follow(page, root, echo=False):
    """Follow a page in a folder of its own under `root`, once. Return the folder."""
    folder = root / _name_of(page)
    root.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"):
        if not (folder / ".followed").exists():
            _follow(page, folder, echo)
    return folder


def _follow(page, folder, echo):
    shutil.rmtree(folder, ignore_errors=True)
    if earlier := re.search(r"<!-- continues (\S+) -->", page.read_text(encoding="utf-8")):
        shutil.copytree(follow(page.parent / earlier[1], folder.parent), folder)
        (folder / ".followed").unlink()
    folder.mkdir(parents=True, exist_ok=True)
    scope, faults = {}, []
    with chdir(folder):
        for language, text in blocks(page):
            if language == "python":
                exec(text, scope)
            elif language == "pycon":
                faults += _run_session(text, scope)
            elif language == "toml" and (named := re.match(r"# (add to )?(\S+\.toml)\n", text)):
                with Path(named[2]).open("a" if named[1] else "w", encoding="utf-8") as study:
                    study.write("\n" * bool(named[1]) + text[named.end() :])
            elif language == "console":
                for session in re.split(r"(?m)^\$ ", text)[1:]:
                    faults += _run_command(*session.splitlines(), echo=echo)
    pyplot.close("all")
    assert not faults, f"{page.name}:\n" + "\n".join(faults)
    (folder / ".followed").touch()


def _name_of(page):
    return f"{page.resolve().parent.name}-{page.stem}"


def _run_session(text, scope):
    session = doctest.DocTestParser().get_doctest(text, scope, "pycon", None, 0)
    runner, faults = doctest.DocTestRunner(verbose=False, optionflags=_LENIENT), []
    runner.run(session, out=faults.append, clear_globs=False)
    scope.update(session.globs)
    return faults


def _run_command(typed, *shown, echo):
    printed = _output_of(*shlex.split(typed, comments=True))
    if echo:
        print(f"$ {typed}\n{printed}")
    absent = first_absent(shown, printed)
    return [] if absent is None else [f"`{typed}` does not print, in its place:\n{absent}"]


def _output_of(program, *arguments):
    if program == "cp":
        shutil.copy(*arguments)
        return ""
    if program in ("cat", "head"):
        lines = Path(arguments[-1]).read_text(encoding="utf-8").splitlines()
        return "\n".join(lines[: -int(arguments[0])] if program == "head" else lines)
    assert program == "hazards", program
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        try:
            main(list(arguments))
        except SystemExit as stop:
            assert not stop.code, printed.getvalue()
    return printed.getvalue()


def first_absent(shown, printed):
    """The first line shown that is not printed after those before it, if there is one."""
    lines = (TIMING.sub("", line.rstrip()) for line in printed.splitlines())
    for line in shown:
        wanted = TIMING.sub("", line.rstrip())
        pattern = ".*".join(map(re.escape, wanted.split("...")))
        if wanted.strip(" .") and not any(re.fullmatch(pattern, one) for one in lines):
            return line
    return None


if __name__ == "__main__":
    page, root = (Path(argument).resolve() for argument in sys.argv[1:])
    (root / _name_of(page) / ".followed").unlink(missing_ok=True)
    follow(page, root, echo=True)
