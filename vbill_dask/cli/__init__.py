"""The `vbill` command. It imports nothing slow until it has work to do, so that --help answers at once."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..core.errors import InputError

_FAMILIES = (
    "bernoulli, binomial, poisson, negative_binomial, zero_inflated_poisson, zero_inflated_negative_binomial, "
    "hurdle_poisson, hurdle_negative_binomial, negative_binomial_1, beta_binomial, gaussian, t, lognormal, gamma, "
    "hurdle_gamma, tweedie, beta, zero_one_inflated_beta, cox, weibull, loglogistic, exponential, cumulative or "
    "categorical"
)
_EXAMPLES = {
    "fit": """vbill fit "I(delay > 15) ~ night + carrier" "flights/*.parquet" --family bernoulli --out late.vbill
  vbill fit "visits ~ age + (1 | patient)" visits.csv.gz --family poisson --json""",
    "summary": "vbill summary late.vbill",
    "update": "vbill update late.vbill february.parquet --out later.vbill",
    "predict": "vbill predict late.vbill tomorrow.csv --out chances.csv",
    "convert": "vbill convert 2007.csv.bz2 2008.csv.bz2 flights.zarr --group-by plane",
}


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="vbill",
        description="Bayesian regression for data that do not fit in memory.",
        epilog="examples:\n  " + "\n  ".join(_EXAMPLES.values()),
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"vbill {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        epilog = f"examples:\n  {_EXAMPLES[name]}"
        # Abbreviations would stop working when a later release adds a flag.
        return commands.add_parser(
            name, help=purpose, description=purpose, epilog=epilog, formatter_class=layout, allow_abbrev=False
        )

    def data(each: argparse.ArgumentParser) -> None:
        each.add_argument(
            "paths", nargs="+", metavar="PATH", help="CSV, Parquet or Feather files, globs, folders or URLs, or a store"
        )
        each.add_argument("--storage-options", metavar="JSON", help="for URLs, such as '{\"anon\": true}'")
        each.add_argument(
            "--scheduler", metavar="ADDRESS", help="a running Dask scheduler; by default, use this machine"
        )
        text = each.add_argument_group("text files, where the defaults misread them")
        text.add_argument("--delimiter", help="between fields; \\t is a tab")
        text.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
        text.add_argument("--encoding", help="such as cp1251")
        text.add_argument("--skip-rows", type=int, metavar="N", help="lines above the header")
        text.add_argument("--missing", action="append", metavar="TEXT", help="replaces the usual spellings; repeatable")
        text.add_argument("--text", action="append", default=[], metavar="COLUMN", help="keep as text; repeatable")
        text.add_argument("--names", type=lambda text: text.split(","), metavar="A,B", help="for files with no header")
        text.add_argument("--skip-footer", type=int, metavar="N", help="closing lines that are not data")
        text.add_argument("--quote", metavar="MARK", help="around fields; an empty one means none")
        text.add_argument("--escape", action=argparse.BooleanOptionalAction, help="whether a backslash escapes")

    fit = command("fit", "fit a regression and print its posterior")
    fit.add_argument("formula", metavar="FORMULA", help="such as 'y ~ x + (1 | g)'")
    data(fit)
    fit.add_argument("--family", required=True, help=_FAMILIES)
    fit.add_argument("--link", help="such as probit or cloglog in place of logit, or log for gaussian")
    fit.add_argument("--zero", metavar="FORMULA", help="for the logit of a zero, such as '~ x'")
    fit.add_argument("--dispersion", metavar="FORMULA", help="for the family's first own parameter, such as '~ x'")
    fit.add_argument("--weights", metavar="COLUMN", help="frequency weights")
    fit.add_argument("--sampling-weights", metavar="COLUMN", help="survey or inverse-probability weights")
    fit.add_argument("--trials", metavar="COLUMN", help="the binomial's trials")
    fit.add_argument(
        "--precision",
        metavar="COLUMN",
        help="for gaussian, t, lognormal, gamma and tweedie: divides each row's variance",
    )
    fit.add_argument("--se", metavar="COLUMN", help="for gaussian and t: known standard errors, in place of sigma")
    fit.add_argument("--where", metavar="CONDITION", help="use only these rows, such as 'year >= 2000'")
    fit.add_argument("--seed", type=int, help="to repeat a result exactly")
    fit.add_argument("--out", metavar="FILE", help="save the fit here")
    summary = command("summary", "print a saved fit")
    summary.add_argument("file", metavar="FILE")
    update = command("update", "add new rows to a saved fit, without the old ones")
    update.add_argument("file", metavar="FILE")
    data(update)
    update.add_argument("--seed", type=int, help="by default, the saved fit's")
    update.add_argument("--out", metavar="FILE", help="save the new fit here, which may be where the old one is")
    for each in (fit, summary, update):
        each.add_argument("--json", action="store_true", help="print JSON in place of text")

    predict = command("predict", "predict from a saved fit, a row for each input row")
    predict.add_argument("file", metavar="FILE")
    data(predict)
    predict.add_argument(
        "--out", required=True, metavar="FILE", help="CSV, TSV or Parquet, by its ending; text may end in .gz"
    )
    predict.add_argument(
        "--kind",
        choices=["response", "linear", "outcome", "zero", "conditional"],
        default="response",
        help="what the interval is for",
    )
    predict.add_argument("--level", type=float, default=0.95, help="the interval's probability (default 0.95)")
    predict.add_argument(
        "--group-effects",
        action=argparse.BooleanOptionalAction,
        help="use the groups' own effects, or average over them",
    )
    for each in (update, predict):
        each.add_argument("--trust", action="store_true", help="let the file's formula run any Python")

    convert = command("convert", "write a table as a Zarr store, so that later fits parse no text")
    data(convert)
    convert.add_argument("store", metavar="STORE")
    convert.add_argument("--group-by", metavar="COLUMN", help="store each group's rows together")
    convert.add_argument(
        "--column", action="append", dest="columns", metavar="COLUMN", help="keep only these; repeatable"
    )
    convert.add_argument("--overwrite", action="store_true", help="replace a store that is already there")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that the terminal lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from . import commands

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"vbill: warning: {message}", file=sys.stderr)
            getattr(commands, arguments.command)(arguments)
    except InputError as error:
        print(f"vbill: error: {commands.in_flags(str(error))}", file=sys.stderr)
        return 2
    except BrokenPipeError:  # the reader has seen enough
        sys.stdout = None
    except OSError as error:
        print(f"vbill: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
