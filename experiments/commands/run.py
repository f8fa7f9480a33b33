"""Run a study: print its summary, and write its tables and report.

keys:
  experiment=NAME        a ready-made study, or the path of a .yaml file
  plant=NAME             see `testbed list` for the names
  attack=NAME            or none, or [A,B] for several at once
  detectors=[A,B]        all watch the same runs
  plant.KEY=VALUE        a setting; likewise attack.KEY and detectors.NAME.KEY
  links.SIGNAL.KEY=VALUE period, delay, jitter, loss or quantum of a signal's link
  sweep.KEY=[X,Y]        the study at each value; or {from:X,to:Y,points:N}
  runs=N  seed=N         runs per point, and the seed of their noise
  horizon=SECONDS        the length of a run (default: the plant's)
  traces=N               runs per point that are kept in full
  calibrate=RATE         sets every threshold to this false-alarm rate per run
  limit=false            do not look for the detection limit of a bias, pulse or ramp
  workers=N  batch=N     processes, and runs simulated at once; they change no result
  cluster=ADDRESS        a Dask scheduler to run on
  stop_on_failure=true   stop at the first point that fails
  out=DIR                a new folder, or one to resume (default: results/EXPERIMENT/TIME)

examples:
  testbed run experiment=train_gate runs=2000
  testbed run experiment=train_gate sweep.attack.slope=0.005,0.01,0.02
  testbed run plant=train_gate attack=bias attack.size=0.5 detectors=guard
  testbed run experiment=train_gate +detectors.mine._target_=my_module.Mine

exit codes: 0 done, 2 bad input, 1 a wrong guarantee or another failure, 130 interrupted
"""

from argparse import ArgumentParser, Namespace

from experiments.commands import add_config_dir


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="see the keys below")
    add_config_dir(parser)
    parser.add_argument("--cfg", "-c", choices=["job"], help="print the complete config and run nothing")
    parser.add_argument("--resolve", action="store_true", help="as in Hydra; --cfg always resolves")
    parser.add_argument(
        "--multirun", "-m", action="store_true", help="a separate study for each value of KEY=A,B"
    )


def execute(args: Namespace) -> int:
    from experiments.job import Job
    from experiments.multirun import jobs_of, multirun

    if args.cfg:
        jobs = (
            jobs_of(args.overrides, args.config_dir)
            if args.multirun
            else [Job.compose(args.overrides, args.config_dir)]
        )
        print("---\n".join(job.as_yaml() for job in jobs), end="")
        return 0
    if args.multirun:
        return multirun(args.overrides, args.config_dir)
    return Job.compose(args.overrides, args.config_dir).run()
