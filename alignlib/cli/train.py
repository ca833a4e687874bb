"""`alignlib train`: the model that the paper's filters need."""

from argparse import Namespace

from alignlib.formats.system_file import load_system
from alignlib.paper.training import train
from alignlib.report.text import tell


def run(args: Namespace) -> None:
    choices = {name: vars(args)[name] for name in args.rules.keys() - {"system", "out"}}
    train(load_system(args.system), **choices).save(args.out)
    tell("model is in", path=args.out)
