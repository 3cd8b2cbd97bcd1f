"""The PRISM language, which Storm parses and builds."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
from jaxmdp._models.base import MDP
from jaxmdp._models.labels import Labels
from jaxmdp._models.variables import name_of

SUFFIXES = ".nm", ".pm", ".sm", ".prism"

Constants = Mapping[str, Any] | str  # or as text, such as "K=2,p=0.5"


class PrismReader:
    """A deadlock stays where it is, as in PRISM."""

    def __init__(self, path: Path, constants: Constants | None) -> None:
        self.path, self.paths = path, [path]
        try:
            import stormpy
            import stormpy.developer
        except ImportError:
            raise ModelError(
                f"{path}: the PRISM language is read by stormpy 2 or later, which is not "
                "installed; "
                'run pip install "stormpy>=2", or install jaxmdp with its extra, as ".[prism]"'
            ) from None
        with self._calling(stormpy), tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "model.prism")).write_text(read_model_text(path), "utf-8")
            program = stormpy.parse_prism_program(copy, prism_compatibility=True, simplify=False)
            Kind.named(str(path), program.model_type.name)
            if values := self._definitions(program, constants):
                program = stormpy.instantiate_constants(program, values)[0]
            options = stormpy.BuilderOptions()
            for wanted in "all_labels", "all_reward_models", "state_valuations", "choice_labels":
                getattr(options, f"set_build_{wanted}")()
            options.set_exploration_checks()  # or a variable would leave its range unnoticed
            self._model = model = stormpy.build_model(program, options=options)
        self.state_labels = stormpy_model.state_labels(model)
        self.labels = Labels(
            _state_names(program, model), _action_names(model), sorted(model.initial_states)
        )

    def model(self, options: Options) -> MDP:
        return stormpy_model.convert(self._model, options, str(self.path), self.labels)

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
        if isinstance(constants, str):
            parts = [part.partition("=") for part in constants.split(",") if part.strip()]
            given = {name.strip(): value.strip() for name, _, value in parts}
        else:
            given = {name: name_of(value) for name, value in (constants or {}).items()}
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
