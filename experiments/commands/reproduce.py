"""Run the five papers' examples, and set each published value beside ours.

verdicts:
  reproduced                      ours agrees, by the test that is named
  differs                         it does not follow from the paper's own method, for the reason given
  not reproducible from the text  it rests on something that the paper leaves out
  FAILED                          it should agree and does not; the exit code is then 1
"""

from argparse import ArgumentParser, Namespace

from experiments.failures import FAILED, OK
from experiments.terminal.text import say, warn
from testbed.views.text import wrapped


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("papers", nargs="*", metavar="PAPER", help="by the name of its plant (default: all)")
    parser.add_argument("--out", metavar="DIR", help="a new folder (default: results/reproduce/TIME)")


def execute(args: Namespace) -> int:
    from experiments.job import fresh_folder
    from experiments.reproduce.claims import Verdict
    from experiments.reproduce.running import PAPERS, reproductions, tally, write
    from testbed.study.storage.files import local
    from testbed.study.storage.store import refuse_existing

    words = [word.removeprefix("out=") for word in args.papers if word.startswith("out=")]  # as in `run`
    folder = local(words[-1] if words else args.out or fresh_folder("reproduce"))
    refuse_existing(folder)
    done = {}
    for name, paper in reproductions([word for word in args.papers if not word.startswith("out=")] or PAPERS):
        done[name] = paper
        say(paper.title, "=" * len(paper.title), *wrapped(paper.setup), "")
        for claim in paper.claims:
            say(*wrapped(f"[{claim.verdict}] {claim.what}", "", "    "))
            for label, text in (("published", claim.published), ("ours", claim.ours), ("note", claim.note)):
                if text:
                    say(*wrapped(text, f"    {label:10} "))
        say("")
    say(tally(done), f"Report: {write(folder, done)}")
    failed = [c.what for paper in done.values() for c in paper.claims if c.verdict is Verdict.FAILED]
    if failed:
        warn("These results should reproduce, and do not:", *failed)
    return FAILED if failed else OK
