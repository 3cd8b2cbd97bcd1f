"""The commands' arguments, help and exit statuses. Their work is imported only when they run.

An option that has the name of a key of a config reaches that key through `context.params`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Context, Exit, Option

import jaxmdp
from jaxmdp._cli.terminal import InputError, note
from jaxmdp._errors import ModelError
from jaxmdp._warnings import shown_by

BAD_INPUT = 2

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Model = Annotated[Path, Argument(metavar="FILE", help="A model file, or a .toml config.")]
Rewards = Annotated[
    str | None,
    Option(metavar="X", help="A file of rewards, or the name of a reward model, column or label."),
]
Minimize = Annotated[
    bool | None,
    Option("--minimize/--maximize", help="Whether the numbers are costs; else as the file says."),
]
Normalize = Annotated[
    bool | None, Option("--normalize", help="Divide each row of probabilities by its sum.")
]
Episodic = Annotated[
    bool | None,
    Option("--episodic", help="A state with no rows, or chances that are all 0, end the run."),
]
Constants = Annotated[
    list[str] | None,
    Option(metavar="K=2,p=0.5", help="For those that a model in the PRISM language leaves open."),
]
Float32 = Annotated[bool | None, Option("--float32", help="Compute in float32, not float64.")]
Policy = Annotated[
    str | None,
    Option(metavar="POLICY.csv", help="Follow this table of states and actions, not the best."),
]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    with shown_by(lambda message, *_, **__: note(f"warning: {message}")):
        try:
            app(arguments, prog_name="jaxmdp")
        except SystemExit as stop:
            return int(stop.code or 0)
        except (InputError, ModelError, MemoryError, OSError) as error:
            note(f"error: {error}")
            return BAD_INPUT
    return 0


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"jaxmdp {jaxmdp.__version__}")
        raise Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Solve Markov decision processes, by default for the average reward, with certified bounds.

    Exit status: 0 solved, 1 not converged, 2 bad input.
    """


@app.command()
def solve(
    context: Context,
    file: Model,
    rewards: Rewards = None,
    minimize: Minimize = None,
    normalize: Normalize = None,
    episodic: Episodic = None,
    constants: Constants = None,
    discount: Annotated[
        float | None, Option(metavar="D", help="Optimise the total, discounted by D a step.")
    ] = None,
    horizon: Annotated[
        int | None, Option(metavar="N", help="Optimise the total of N decisions.")
    ] = None,
    bias_optimal: Annotated[
        bool | None,
        Option("--bias-optimal", help="Optimise the gain, then the bias: a total at zero gain."),
    ] = None,
    total: Annotated[
        bool | None, Option("--total", help="Optimise the total, until a target or for ever.")
    ] = None,
    reach: Annotated[
        bool | None,
        Option("--reach", help="Maximise the chance of reaching the target, unless --minimize."),
    ] = None,
    target: Annotated[
        list[str] | None,
        Option(metavar="STATES", help="Where the run ends: a label, a formula, x=1, or states."),
    ] = None,
    avoid: Annotated[
        list[str] | None, Option(metavar="STATES", help="With --reach, where the run fails.")
    ] = None,
    must_arrive: Annotated[
        bool | None,
        Option("--must-arrive", help="As in PRISM and Storm, a total that may miss is infinite."),
    ] = None,
    budget: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=0.35", help="A limit on another column, reward model or label."),
    ] = None,
    policy: Policy = None,
    tol: Annotated[
        float | None, Option(help="The gap to reach. By default, 1e-6 of the answer's size.")
    ] = None,
    max_steps: Annotated[int | None, Option(help="Stop here. By default, 100,000.")] = None,
    float32: Float32 = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    out: Annotated[
        Path | None, Option(metavar="POLICY.csv", help="Write the whole policy here.")
    ] = None,
) -> None:
    """Print the gain or the values of one model, their bounds and an optimal policy."""
    from jaxmdp._cli import commands, config

    job = config.from_arguments(file, context.params, config.Solve)
    raise Exit(commands.solve(job, as_json, out))


@app.command()
def run(
    context: Context,
    file: Annotated[Path, Argument(metavar="CONFIG", help="A .toml config, or a model file.")],
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="By default, results/ and the config's name.")
    ] = None,
    checkpoint_every: Annotated[
        float, Option(min=0, metavar="SECONDS", help="How often to save the work so far.")
    ] = 10,
    constants: Constants = None,
) -> None:
    """Run a config, and write tables and a plot. An interrupted run resumes."""
    from jaxmdp._cli import commands, config

    folder = out or Path("results", file.stem)
    job = config.from_arguments(file, context.params)
    raise Exit(commands.run(job, folder, checkpoint_every))


@app.command()
def simulate(
    context: Context,
    file: Model,
    rewards: Rewards = None,
    minimize: Minimize = None,
    normalize: Normalize = None,
    episodic: Episodic = None,
    constants: Constants = None,
    policy: Policy = None,
    num_steps: Annotated[
        int | None, Option(help="Decisions to take. By default, 1,000, or a plan's.")
    ] = None,
    seed: Annotated[int | None, Option(help="Of the random numbers. By default, 0.")] = None,
    initial_state: Annotated[
        str | None, Option(metavar="STATE", help="By default the file's, or else the first state.")
    ] = None,
    float32: Float32 = None,
    out: Annotated[
        Path | None, Option(metavar="PATH.csv", help="By default, results/NAME/path.csv.")
    ] = None,
) -> None:
    """Write one random path of a policy, by default one with the optimal gain."""
    from jaxmdp._cli import commands, config

    job = config.from_arguments(file, context.params, config.Simulate)
    raise Exit(commands.simulate(job, out or Path("results", file.stem, "path.csv")))


@app.command()
def compare(
    context: Context,
    file: Model,
    rewards: Rewards = None,
    minimize: Minimize = None,
    normalize: Normalize = None,
    episodic: Episodic = None,
    constants: Constants = None,
    num_steps: Annotated[int | None, Option(help="For each method. By default, 1,000.")] = None,
    tol: Annotated[float | None, Option(help="The gap to reach. By default, 1e-6.")] = None,
    float32: Float32 = None,
    plot: Annotated[
        Path | None,
        Option(metavar="IMAGE", help="By default, results/NAME/comparison.png."),
    ] = None,
) -> None:
    """Compare classic value iteration with the modified iteration."""
    from jaxmdp._cli import commands, config

    job = config.from_arguments(file, context.params, config.Compare)
    commands.compare(job, plot or Path("results", file.stem, "comparison.png"))


@app.command()
def convert(
    context: Context,
    file: Model,
    out: Annotated[Path, Argument(metavar="OUT", help="An .npz, .csv, .tsv or .drn file.")],
    rewards: Rewards = None,
    minimize: Minimize = None,
    normalize: Normalize = None,
    episodic: Episodic = None,
    constants: Constants = None,
) -> None:
    """Write a model in another format, with its names."""
    from jaxmdp._cli import commands, config

    commands.convert(config.from_arguments(file, context.params), out)
