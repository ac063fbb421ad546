"""The `calframe` command. Each command imports what it needs, so that --help is quick."""

import argparse
import atexit
import codecs
import gc
import io
import json
import shlex
import sys
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from pkgutil import resolve_name

from calframe import __version__
from calframe._base.errors import InputError, explain

_SIGNS = {"−": "-", "×": "x", "±": "+/-", "≤": "<=", "≥": ">=", "∞": "inf", "–": "-"}
_Action = Callable[[argparse.Namespace], int]


def _run(arguments: argparse.Namespace) -> int:
    from calframe._cli.terminal import progress, show_result
    from calframe._studies.runner import run

    if arguments.multirun:
        return _multirun(arguments)
    with progress():
        result = run(arguments.study, arguments.overrides)
    if arguments.json:
        print(json.dumps(result.to_dict(), indent=2))
    else:
        show_result(result)
    return 0


def _multirun(arguments: argparse.Namespace) -> int:
    from calframe._cli.terminal import progress, show_outcomes
    from calframe._studies.runner import multirun

    with progress():
        folder, outcomes = multirun(arguments.study, arguments.overrides)
    for number, job in enumerate(outcomes):
        if job.code:
            print(f"Job {number} ({' '.join(job.overrides)}) failed: {job.error}", file=sys.stderr)
    if arguments.json:
        jobs = [
            {
                "overrides": job.overrides,
                "result": job.record.to_dict() if job.record else None,
                "error": job.error or None,
            }
            for job in outcomes
        ]
        print(json.dumps(jobs, indent=2))
    else:
        print(f"Run folders: {folder}\n")
        show_outcomes(outcomes)
    return max((job.code for job in outcomes), default=0)


def _in(module: str) -> _Action:
    """The `main` of a command's own module, which is imported only when the command runs."""
    return lambda arguments: resolve_name(f"calframe._cli.{module}:main")(arguments)


def _sheet(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _counts(text: str) -> list[int]:
    if not all(name.isdecimal() for name in _names(text)):
        raise argparse.ArgumentTypeError(f"give whole numbers, as in 11,21,41, not {text!r}")
    return [int(name) for name in _names(text)]


def _example(arguments: argparse.Namespace) -> int:
    from calframe._base.files import new_folder
    from calframe._base.loading import load_file
    from calframe._cli.examples import copy_files, example_files, summaries
    from calframe._cli.terminal import show_table

    if arguments.name is None:
        show_table(["example", "what it shows"], list(summaries().items()))
        print("\nRun one with: calframe example NAME")
        return 0
    files = example_files(arguments.name)
    folder = new_folder(Path("outputs"))
    copy_files(files, folder)
    print(f"The example's files are in {folder}\n", file=sys.stderr)
    if not (folder / "script.py").exists():
        study = str(folder / "study.yaml")
        flags = ["--json"] if arguments.json else []
        return main(["run", study, *flags, *arguments.overrides])
    if arguments.overrides or arguments.json:
        raise InputError(f"The example {arguments.name} is a script: it takes no options.")
    load_file(folder / "script.py").main(folder)
    return 0


def _init(arguments: argparse.Namespace) -> int:
    from calframe._cli.examples import copy_files, example_files
    from calframe._tables.reading import Reading

    reading = Reading.of(arguments)
    if arguments.data:
        from calframe._cli.init import write_starter

        files = write_starter(arguments.data, arguments.dir, reading, arguments.response)
        to_replace = "model" if len(files) > 1 else "measurements and bounds"
    elif reading.given() or arguments.response:
        raise InputError("These options describe a data file. Name one: calframe init data.csv")
    else:
        copy_files(files := example_files("decay"), arguments.dir)
        to_replace = "model and data"
    print(f"Wrote {', '.join(file.name for file in files)}. Put in your own {to_replace}, then:")
    print(f"  calframe run {shlex.quote(str(arguments.dir / 'study.yaml'))}")
    return 0


def _plugins(arguments: argparse.Namespace) -> int:
    from calframe._base.options import option_names
    from calframe._cli.terminal import show_table
    from calframe._registry.registry import POLICIES, Registry

    rows = []
    for group, entries in Registry(arguments.files).entries.items():
        rows += [[group, n, "calframe", ""] for n in POLICIES.get(group, ())]
        rows += [[group, n, e.plugin, ", ".join(option_names(e.cls))] for n, e in entries.items()]
    show_table(["group", "name", "plugin", "options"], rows)
    return 0


def _with_overrides(added: argparse.ArgumentParser) -> argparse.ArgumentParser:
    added.add_argument("overrides", nargs="*", default=[], help="such as estimator=ko seed=1")
    added.add_argument("--json", action="store_true", help="print only the result, as JSON")
    return added


def _with_reading(added: argparse.ArgumentParser) -> None:
    added.add_argument("--decimal", choices=(".", ","), help="the file's decimal mark")
    added.add_argument("--encoding", help="its code page, such as cp1251")
    added.add_argument("--sheet", type=_sheet, help="a workbook's sheet, by name or number")
    added.add_argument("--header-row", type=int, metavar="LINE", help="the header's, from 1")
    added.add_argument("--skip-rows", type=_counts, metavar="LINES", help="as in 3,4")
    added.add_argument("--last-row", type=int, metavar="LINE", help="the table's last line")
    added.add_argument("--missing", type=_names, metavar="VALUES", help="as in --missing=-9999,ERR")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="calframe", description="Calibrate a computer model against measurements."
    )
    parser.add_argument("--version", action="version", version=f"calframe {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def command(name: str, action: _Action, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(action=action)
        return added

    def on_study(name: str, action: _Action, summary: str) -> argparse.ArgumentParser:
        added = command(name, action, summary)
        added.add_argument("study", help="a YAML study file")
        return _with_overrides(added)

    run = on_study("run", _run, "calibrate a study")
    run.add_argument("-m", "--multirun", action="store_true", help="run each of a=1,2,3")
    predict = command("predict", _in("predict"), "predict from a saved run, with bands")
    predict.add_argument("folder", help="a run folder")
    predict.add_argument("points", nargs="?", help="a table with a column for each input")
    targets = ("reality", "simulator", "observation")
    predict.add_argument("--target", choices=targets, default="reality")
    predict.add_argument("--level", type=float, default=0.95, help="the bands' probability")
    predict.add_argument("-o", "--output", type=Path, help="a new CSV file (default: stdout)")
    predict.add_argument("--json", action="store_true", help="print JSON in place of CSV")
    _with_reading(predict)
    validate = on_study("validate", _in("analyses"), "cross-validate, leaving whole settings out")
    validate.add_argument("--folds", type=int, help="default: one a setting up to 20, else 10")
    on_study("sensitivity", _in("screening"), "find the parameters that matter (Sobol indices)")
    on_study("match", _in("screening"), "rule out the parameters that cannot match the data")
    design = on_study("design", _in("design"), "write the runs to do, or propose the next batch")
    design.add_argument("--runs", type=int, help="how many (default: design.runs or design.batch)")
    design.add_argument("--table", type=Path, help="finished runs (default: simulator.path)")
    design.add_argument("-o", "--output", type=Path, help="a new CSV file (default: stdout)")
    export = command("export", _in("export"), "write a store's runs as a table")
    export.add_argument("store", help="a run store, such as outputs/runs.sqlite")
    export.add_argument("-o", "--output", metavar="CSV", help="a new file (default: print)")
    export.add_argument("--simulator", metavar="ID", help="whose runs (default: the last used)")
    export.add_argument("--list", action="store_true", help="list the simulators in the store")
    compare = on_study("compare", _in("analyses"), "compare the estimators on a study")
    convergence = on_study("convergence", _in("analyses"), "measure errors against a known truth")
    convergence.add_argument("--sizes", type=_counts, help="numbers of points, as in 11,21,41")
    for analysis in (compare, convergence):
        analysis.add_argument("--estimators", type=_names, help="as in l2,ko")
    example = command("example", _example, "list the bundled examples, or run one")
    example.add_argument("name", nargs="?")
    _with_overrides(example)
    init = command("init", _init, "write a study and a model to start from")
    init.add_argument("data", nargs="?", type=Path, help="your measurements, or an FMU")
    init.add_argument("--response", help="the measured column (default: the last)")
    _with_reading(init)
    init.add_argument("--dir", type=Path, default=Path(), help="where to write them")
    plugins = command("plugins", _plugins, "list the components and their options")
    plugins.add_argument("files", nargs="*", help="single-file plugins to include")
    return parser


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """For an encoding that lacks a character: a Greek letter's name, or the nearest sign."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    if (name := unicodedata.name(letter, "")).startswith("GREEK"):
        text = name.split()[-1].lower() if "SMALL" in name else name.split()[-1].title()
    elif unicodedata.combining(letter):
        text = ""
    else:
        text = _SIGNS.get(letter) or unicodedata.normalize("NFKD", letter)
    return text.encode("ascii", "backslashreplace").decode(), error.start + 1


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 2 for a fault in the input and 1 for a failed computation."""
    parser = _parser()
    # argparse leaves over the overrides that follow a flag.
    arguments, rest = parser.parse_known_args(argv)
    if rest and ("overrides" not in arguments or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if rest:
        arguments.overrides = [*arguments.overrides, *rest]
    if argv is None:
        # The process is ours. Imports make many lasting objects, which are not worth collecting.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    codecs.register_error("calframe", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            stream.reconfigure(errors="calframe")
    try:
        return arguments.action(arguments)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        message, code = explain(error)
        print(f"Error: {message}", file=sys.stderr)
        return code
