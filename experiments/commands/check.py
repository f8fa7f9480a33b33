"""Check that a plant, a controller, an attack or a detector keeps its contract.

It checks shapes, determinism, causality, that the runs of a batch are independent, that shared inputs stay as
they are, and that missing samples do no harm. Any but a plant is tried on each built-in plant that it
fits, or on the one chosen.

examples:
  testbed check my_module:Mine
  testbed check my_module:Mine window=20 plant=sewer horizon=3000

exit codes: 0 all hold, 1 one is broken, 2 bad input
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from experiments.commands import add_config_dir
from experiments.failures import FAILED, OK
from experiments.terminal.text import say
from testbed.errors import ConfigError, NotApplicable
from testbed.views.text import wrapped

_PLANTS = ("mass_spring", "power_grid", "sewer", "switching_server", "t_junction", "train_gate")
"""Those that need neither a file nor a controller, and are no examples of plant files."""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("target", metavar="MODULE:CLASS", help="in the working directory, or installed")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="its arguments, plant, or horizon")
    add_config_dir(parser)


def execute(args: Namespace) -> int:
    from experiments.composition.components import put
    from experiments.composition.compose import compose
    from experiments.composition.overrides import key_of, parse
    from experiments.user_code import refuse_shadowed
    from testbed import Plant
    from testbed.checks.components import checks
    from testbed.config import TARGET, build, label
    from testbed.settings import Positive, validated

    if "=" in args.target:
        raise ConfigError("", "name the class first, as in: testbed check my_module:Mine plant=tank.yaml")
    plant_words = [word for word in args.overrides if key_of(word).split(".")[0] == "plant"]
    tree: dict[str, Any] = {TARGET: args.target.replace(".py:", ":")}
    for override in (parse(word) for word in args.overrides if word not in plant_words):
        put(tree, override.key, override.value)
    horizon = validated("horizon", tree.pop("horizon", None), Positive | None)
    refuse_shadowed(tree)
    component = build(tree)
    choices = [plant_words] if plant_words else [[f"plant={name}"] for name in _PLANTS]
    configs = (compose(words, args.config_dir).config.get("plant") for words in choices)
    plants = [component] if isinstance(component, Plant) else map(build, configs)
    tried = broken = 0
    for plant in plants:
        try:
            outcomes = list(checks(component, plant, horizon))
        except ConfigError as error:
            if (
                plant_words
                or isinstance(component, Plant)
                or not error.key.startswith(("controller", "attack", "detectors"))
            ):
                raise
            reason = f"it needs {error.assumption}" if isinstance(error, NotApplicable) else str(error)
            say(*wrapped(f"not applicable: {reason}", f"{label(type(plant)):18}"))
            continue
        tried += 1
        passed = ", ".join(name for name, problem in outcomes if not problem)
        say(*wrapped(f"ok: {passed or 'nothing'}", f"{label(type(plant)):18}"))
        for name, problem in outcomes:
            if problem:
                broken += 1
                say(*wrapped(f"FAILED {name}: {problem}", " " * 18))
    if not tried:
        raise ConfigError(
            "plant", "it fits no built-in plant, so nothing was checked. Choose one with plant=..."
        )
    return FAILED if broken else OK
