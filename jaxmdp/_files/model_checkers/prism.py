"""The PRISM language, which Storm parses and builds."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any

from jaxmdp._errors import ModelError
from jaxmdp._files.compressed import read_model_text
from jaxmdp._files.model_checkers import stormpy_model
from jaxmdp._files.model_checkers.meaning import Kind
from jaxmdp._files.model_checkers.state_labels import valuation_names
from jaxmdp._files.reader import Options
from jaxmdp._files.text.columns import listed, quoted
from jaxmdp._files.text.names import distinct_names
from jaxmdp._models import misreadings
from jaxmdp._models.base import MDP
from jaxmdp._models.labels import Labels
from jaxmdp._models.variables import name_of

SUFFIXES = ".nm", ".pm", ".sm", ".prism"

Constants = Mapping[str, Any] | str  # or as text, such as "K=2,p=0.5"

_TYPES = "dtmc|ctmc|mdp|ma|pomdp|pta|smg|probabilistic|stochastic|nondeterministic|ctmdp"
_OUT_OF_RANGE = "out_of_bounds"  # Storm's label


class PrismReader:
    """A deadlock stays where it is, and earns its state's rewards."""

    def __init__(self, path: Path, constants: Constants | None) -> None:
        self.path, self.paths = path, [path]
        try:
            import stormpy
            import stormpy.developer
        except ImportError:
            raise ModelError(
                f"{path}: the PRISM language is read by stormpy 2 or later, which is not installed"
                '; run pip install "stormpy>=2", or install jaxmdp with its extra, as ".[prism]"'
            ) from None
        self._stormpy, self._constants, text = stormpy, constants, read_model_text(path)
        if not (kind := re.search(rf"\b({_TYPES})\b", re.sub("//.*", "", text))):
            text = f"mdp {text}"  # PRISM's default
        elif kind[1] in ("pta", "smg"):
            Kind.named(str(path), kind[1])
        program, model = self._built(text)
        self._model = self._with_rewards = model
        self.state_labels = stormpy_model.state_labels(model)
        if self.state_labels.pop(_OUT_OF_RANGE, None) and not program.has_label(_OUT_OF_RANGE):
            raise ModelError(f"{path}: an update takes a variable out of its range; add a guard")
        if len(model.reward_models) < len(program.reward_models):
            misreadings.warn(
                f"{path}: only the first reward model without a name is read; name them"
            )
        if self.state_labels.get("deadlock") and program.reward_models:  # Storm pays nothing there
            if program.model_type.name == "MA":
                misreadings.warn(
                    f"{path}: a deadlock earns no reward; give it a command that stays"
                )
            else:
                self._with_rewards = self._built(text + _module_for_deadlocks(program))[1]
        self.labels = Labels(
            _state_names(program, model), _action_names(model), sorted(model.initial_states)
        )

    def model(self, options: Options) -> MDP:
        model = self._model if options.rewards == "deadlock" else self._with_rewards
        return stormpy_model.convert(model, options, str(self.path), self.labels)

    def _built(self, text: str) -> tuple[Any, Any]:
        """The program, with its constants, and its model."""
        stormpy = self._stormpy
        with self._calling(stormpy), tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "model.prism")).write_text(text, "utf-8")
            program = stormpy.parse_prism_program(copy, prism_compatibility=True, simplify=False)
            Kind.named(str(self.path), program.model_type.name)
            if values := self._definitions(program, self._constants):
                program = stormpy.instantiate_constants(program, values)[0]
            options = stormpy.BuilderOptions()
            for wanted in "all_labels", "all_reward_models", "state_valuations", "choice_labels":
                getattr(options, f"set_build_{wanted}")()
            # Storm's own check of the ranges also refuses probabilities whose sum is rounded.
            options.set_add_out_of_bounds_state()
            return program, stormpy.build_model(program, options=options)

    @contextmanager
    def _calling(self, stormpy: Any) -> Iterator[None]:
        """Storm would also print each error, on stdout."""
        level = stormpy.developer.get_log_level()
        stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
        try:
            yield
        except (RuntimeError, stormpy.exceptions.StormError) as error:
            cause = " ".join(re.sub(r"^\w+Exception: ", "", str(error)).split())[:600]
            raise ModelError(f"{self.path}: Storm cannot build it: {cause}") from None
        finally:
            stormpy.developer.set_log_level(level)

    def _definitions(self, program: Any, constants: Constants | None) -> str:
        given = {name: self._literal(name, x) for name, x in named_constants(constants).items()}
        wanted = [constant.name for constant in program.get_undefined_constants()]
        if unknown := [name for name in given if name not in wanted]:
            rest = f"those are {listed(wanted)}" if wanted else "it has none"
            raise ModelError(
                f"{self.path}: {quoted(unknown[0])} is not a constant that it leaves undefined; "
                f"{rest}"
            )
        if missing := [name for name in wanted if not given.get(name)]:
            raise ModelError(
                f"{self.path}: leaves {listed(missing)} undefined; pass --constants "
                f"{','.join(f'{name}=...' for name in missing)} (constants={{{missing[0]!r}: ...}})"
            )
        return ",".join(f"{name}={value}" for name, value in given.items())

    def _literal(self, name: str, value: Any) -> str:
        """Checked here, since Storm ends the process on a division by zero."""
        if (text := str(value).strip().lower()) in ("", "true", "false"):
            return text
        with suppress(ValueError, ZeroDivisionError, OverflowError):
            number = Fraction(text if "/" in text or text.isdigit() else float(text))
            return str(number) if number.denominator == 1 else repr(float(number))
        raise ModelError(
            f"{self.path}: the constant {name} is {quoted(text)}; give a number, true or false"
        )


def named_constants(constants: Constants | None) -> dict[str, Any]:
    if constants is None or isinstance(constants, Mapping):
        return dict(constants or {})
    if not isinstance(constants, str):
        raise TypeError(
            f'constants must be a dict such as {{"K": 2}}, not a {type(constants).__name__}'
        )
    parts = [part.partition("=") for part in constants.split(",") if part.strip()]
    names = [name.strip() for name, _, _ in parts]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ModelError(f"the constant {twice[0]} is given twice; give it once")
    return {name: part[2] for name, part in zip(names, parts, strict=True)}


def _module_for_deadlocks(program: Any) -> str:
    """With one command, which stays where no other is enabled."""
    guards: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for module in program.modules:
        for command in module.commands:
            together = module.name if command.is_labeled else ""
            guards[command.action_name][together].append(f"({command.guard_expression})")
    enabled = (" & ".join(f"({' | '.join(x)})" for x in own.values()) for own in guards.values())
    guard = " & ".join(["true", *(f"!({x})" for x in enabled)])
    return f"\nmodule jaxmdp_deadlocks [jaxmdp_stay] {guard} -> 1 : true; endmodule\n"


def _state_names(program: Any, model: Any) -> tuple[str, ...]:
    variables = [*program.global_integer_variables, *program.global_boolean_variables]
    for module in program.modules:
        variables += [*module.integer_variables, *module.boolean_variables]
    values = (model.state_valuations.get_values_states(x.expression_variable) for x in variables)
    rows = zip(*(map(name_of, own) for own in values), strict=True)
    return valuation_names([x.name for x in variables], rows, model.nr_states)


def _action_names(model: Any) -> list[tuple[str, ...]]:
    starts = stormpy_model.choice_starts(model).tolist()
    names = [""] * starts[-1]
    for label in sorted(model.choice_labeling.get_labels()):
        for choice in model.choice_labeling.get_choices(label):
            names[choice] = f"{names[choice]}+{label}" if names[choice] else label
    return [distinct_names(names[start:stop]) for start, stop in pairwise(starts)]
