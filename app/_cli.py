"""The command line. Heavy imports wait for a command, so that `--help` answers at once."""

import json
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from .datasets.errors import DataWarning, FitWarning, InputError, RiskzooError

FAILED_CHECKS = 3
"""The exit status of a fit that was made and written, but failed its diagnostics."""

app = typer.Typer(
    help="Published methods of risk statistics, each with a calibrated posterior and a report.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)
ModelName = Annotated[str, typer.Argument(help="A name from 'riskzoo list'.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same draws.")]
Pairs = list[str] | None


@app.command()
def demo(
    model: ModelName = "QuantileRegression",
    report: Annotated[Path, typer.Option(help="Where to write the report.")] = Path(
        "riskzoo-demo.html"
    ),
    seed: Seed = 1,
) -> None:
    """Fit a model's bundled example, print its summary and write its report."""
    from ._catalog import model_class

    _fit(model_class(model).example(), {"seed": seed}, report, save=None)


@app.command("list")
def list_models() -> None:
    """List the models, and the question that each answers."""
    from rich.console import Console
    from rich.table import Column, Table

    from ._catalog import catalog

    table = Table(Column("model", no_wrap=True), "family", "question", "engines", box=None)
    for name, row in catalog().iterrows():
        table.add_row(name, row["family"], row["question"], row["engines"])
    Console(markup=False).print(table)


@app.command()
def fit(
    model: ModelName,
    file: Annotated[Path, typer.Argument(help="The main table: CSV, TSV, Excel or Parquet.")],
    formula: Annotated[str | None, typer.Option(help="Such as 'loss ~ size + region'.")] = None,
    settings: Annotated[
        Pairs,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="An option of the model: tau=0.9, tau=0.1,0.9, dependence=counts.csv. Repeatable.",
        ),
    ] = None,
    read: Annotated[
        Pairs,
        typer.Option(metavar="NAME=VALUE", help="How to read FILE: dayfirst=true, sheet=Loans."),
    ] = None,
    report: Annotated[Path | None, typer.Option(help="Write an HTML report here.")] = None,
    save: Annotated[Path | None, typer.Option(help="Save the fit here, as netCDF.")] = None,
    seed: Seed = 1,
    draws: Annotated[int | None, typer.Option(help="Draws for each chain.")] = None,
    tune: Annotated[int | None, typer.Option(help="Warm-up for each chain.")] = None,
    chains: Annotated[int | None, typer.Option(help="The number of chains.")] = None,
    engine: Annotated[str | None, typer.Option(help="One of the model's engines.")] = None,
) -> None:
    """Fit a model to a table, and print its summary. Exits with 3 if the fit fails its checks."""
    import inspect

    from ._catalog import load, model_class
    from .datasets.errors import unknown
    from .datasets.reader import read_table

    cls = model_class(model)
    given = {name: _value(text) for name, text in _pairs(settings).items()}
    inputs = [file, *(Path(x) for x in given.values() if isinstance(x, str))]
    _check_outputs(inputs, [report, save])
    given = {
        k: load(x) if isinstance(x, str) and x.endswith(".nc") else x for k, x in given.items()
    }
    if formula is not None:
        given["formula"] = formula
    reading: dict[str, Any] = _pairs(read)
    valid = list(inspect.signature(read_table).parameters)[1:]
    for name, text in reading.items():
        if name not in valid:
            raise unknown("option of --read:", name, valid)
        if name in ("na_values", "text"):
            reading[name] = text.split(",")
        elif name in ("header", "dayfirst"):
            reading[name] = _value(text)
    parameters = dict(list(inspect.signature(cls.__init__).parameters.items())[1:])
    main_table = next(name for name in parameters if name != "formula")
    if main_table in given:
        raise InputError(f"{main_table} is already given as FILE. Remove --set {main_table}=...")
    given[main_table] = read_table(file, **reading)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in given:
            flag = "--formula 'y ~ x'" if name == "formula" else f"--set {name}=..."
            raise InputError(f"{model} needs {flag}.")
    run = {"seed": seed, "draws": draws, "tune": tune, "chains": chains, "engine": engine}
    _fit(cls(**given), run, report, save)


@app.command("report")
def write_report(
    file: Annotated[Path, typer.Argument(help="A fit written by --save or fit.save().")],
    out: Annotated[Path | None, typer.Option(help="By default FILE, ending in .html.")] = None,
) -> None:
    """Write the report of a saved fit."""
    from ._catalog import load

    saved, out = load(file), out or file.with_suffix(".html")
    _check_outputs([file], [out])
    typer.echo(f"{saved.diagnose()}\nReport: {saved.report(out)}")


def _fit(model: Any, run: dict[str, Any], report: Path | None, save: Path | None) -> None:
    _check_outputs([], [report, save])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # The summary opens with the verdict.
        result = model.fit(**run)
    if save:
        result.save(save)
    typer.echo(f"{result}\n")
    if save:
        typer.echo(f"Saved: {save}")
    if report:
        typer.echo(f"Report: {result.report(report)}")
    if not result.diagnose().ok:
        raise typer.Exit(FAILED_CHECKS)


def _check_outputs(inputs: list[Path], outputs: list[Path | None]) -> None:
    """Refuse before sampling what could not be written, or would overwrite another file in use."""
    from .inference.files import check_destination

    taken = [path.resolve() for path in inputs]
    for path in filter(None, outputs):
        check_destination(path)
        if path.resolve() in taken:
            raise InputError(f"{path} is named twice, and would be overwritten. Use another name.")
        taken.append(path.resolve())


def _pairs(items: Pairs) -> dict[str, str]:
    pairs = {}
    for item in items or ():
        name, equals, text = item.partition("=")
        if not equals or name.strip() in pairs:
            raise InputError(f"Give each option once, as NAME=VALUE, not {item!r}.")
        pairs[name.strip()] = text
    return pairs


def _value(text: str) -> Any:
    """JSON where it parses, a list where it has commas, and otherwise text."""
    words = {"true": True, "false": False, "none": None, "inf": float("inf")}
    if text.lower() in words:
        return words[text.lower()]
    try:
        return json.loads(text)
    except ValueError:
        pass
    if "," in text and not text.startswith("{") and not Path(text).exists():
        return [_value(part.strip()) for part in text.strip("[]").split(",")]
    try:
        return float(text)
    except ValueError:
        return text


def main() -> None:
    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        source = "" if issubclass(category, DataWarning | FitWarning) else f" ({category.__name__})"
        typer.echo(f"Warning{source}: {message}", err=True)

    warnings.showwarning = show
    if hasattr(sys.stdout, "reconfigure"):  # Labels must not crash a console that lacks them.
        sys.stdout.reconfigure(errors="replace")
    try:
        app()
    except RiskzooError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(1)
