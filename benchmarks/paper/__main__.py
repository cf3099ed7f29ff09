"""python -m benchmarks.paper DATA --out DIR"""

from pathlib import Path

import click

from benchmarks.paper import experiments, problems


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    help="Directory for the plots and the cached reference solutions.",
)
@click.option("--quick", is_flag=True, help="Run a smoke test with small problems and short timeouts.")
def main(data, out, quick):
    """Run the paper's experiments and print the results as Markdown. DATA must contain matrices/escalator.npy."""
    escalator = problems.load_escalator(data, stride=4 if quick else 1)
    out.mkdir(parents=True, exist_ok=True)
    experiments.run_synthetic(
        problems.generate_exponential(), out, timeout_seconds=0.5 if quick else 1, repeats=1 if quick else 5
    )
    experiments.run_exponential_draws(3 if quick else 40)
    for fraction in (0.05, 0.1):
        experiments.run_synthetic(
            problems.generate_gaussian(300 if quick else 1500, fraction),
            out,
            timeout_seconds=0.5 if quick else 4,
            repeats=1 if quick else 3,
        )
    experiments.run_step_size_sweep(escalator, out, timeout_seconds=0.5 if quick else 8)


if __name__ == "__main__":
    main()
