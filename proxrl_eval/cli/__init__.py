"""The `proxrl` command. Heavy libraries are imported inside the commands, so that `--help` is quick."""

import io
import re
import sys
from collections.abc import Sequence

import click
from gymnasium.error import Error as GymError

from proxrl_eval.cli import benchmark, check, environments, evaluate, learn
from proxrl_eval.display.text import printable


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="proxrl")
def cli() -> None:
    """Judge and learn policies from logs whose actions were chosen on information that the logs do not hold.

    \b
    Examples:
      proxrl check visits.csv --context age,sex
      proxrl evaluate visits.csv --policy-column proposed
      proxrl learn visits.csv --tree-depth 2
      proxrl list
      proxrl collect NoisyObs log.npz --episodes 10000
      proxrl audit NoisyObs optim
      proxrl benchmark quick --out runs/quick
    """


for command in (evaluate.evaluate, learn.learn_, environments.list_, environments.collect, environments.audit):
    cli.add_command(command)
cli.add_command(benchmark.benchmark)
cli.add_command(check.check)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, turning what a user can mend into one line on standard error."""
    for stream in (sys.stdout, sys.stderr):  # on Windows, redirected output is in a code page that lacks most letters
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    try:
        cli.main(arguments, "proxrl", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.Abort:
        _fail("interrupted", 130)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except MemoryError as error:
        advice = "Use a shorter horizon or fewer episodes; `proxrl evaluate` also streams a log that is in many files"
        _fail(f"memory ran out{f' ({error})' if str(error) else ''}. {advice}", 1)
    except (ValueError, TypeError, OSError, ImportError, GymError) as error:
        _fail(str(error), 1)


def _fail(message: str, code: int) -> None:
    lines = re.split(r"\n(?=- |To mend )", message)  # only a refused table's list keeps its line breaks
    click.echo("Error: " + "\n".join(printable(" ".join(line.split())) for line in lines), err=True)
    sys.exit(code)
