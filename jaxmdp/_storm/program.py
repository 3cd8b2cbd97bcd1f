"""Have Storm build a program in the PRISM language. This runs in the child process.

Storm pays nothing in a deadlock, and may fail on a CTMC's state whose rates are all 0. Both are
mended by one more module, whose only command is always enabled and changes nothing. A CTMC gets
it at a rate that is lost in every sum. In other models it would change the choices, so they are
built a second time with it, for the rewards of their states alone.
"""

import tempfile
from array import array
from itertools import pairwise
from typing import Any, NamedTuple

from jaxmdp._storm.arrays import StormArrays, arrays_of, reward_models_of

_STAY = "jaxmdp_stay"
_STAY_RATE = 1e-300
_FORMULA = "jaxmdp_formula_"  # begins the label that stands for a formula


class Built(NamedTuple):
    """Among the labels of `arrays` are the formulas that are true or false."""

    arrays: StormArrays
    valuations: dict[str, list[int] | list[bool]]  # each variable in every state
    choice_labels: dict[str, list[int]]  # the choices of each
    leaves_range: bool
    num_reward_models: int  # in the source


class Refused(Exception):
    """With Storm's message."""


class OtherConstants(Exception):
    """Its arguments are the constants that the program leaves undefined."""


def build(text: str, constants: dict[str, str]) -> Built:
    import stormpy.developer

    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
    try:
        return _build(text, constants)
    except (RuntimeError, stormpy.exceptions.StormError) as error:
        raise Refused(str(error)) from None


def _build(text: str, constants: dict[str, str]) -> Built:
    program = _parsed(text)
    if not program.modules:
        raise Refused("it has no module; check that the file is complete")
    wanted = [constant.name for constant in program.get_undefined_constants()]
    if set(wanted) != constants.keys() or not all(constants.values()):
        raise OtherConstants(*wanted)
    kind = program.model_type.name
    formulas = _formulas(program)
    labels = "".join(f'\nlabel "{_FORMULA}{name}" = {name};' for name in formulas)
    staying = _staying_module(kind)
    program, model = _model(text + labels + (staying if kind == "CTMC" else ""), constants)
    arrays = arrays_of(model)
    valuations = _valuations(program, model)
    choice_labels = _choice_labels(model)
    del model  # a second one may need its memory
    leaves_range = not program.has_label("out_of_bounds") and bool(
        arrays.state_labels.pop("out_of_bounds", None)
    )
    for name in formulas:
        arrays.state_labels.setdefault(name, arrays.state_labels.pop(_FORMULA + name))
    if kind == "CTMC":
        _remove_staying(arrays)
    elif arrays.reward_models and _may_have_deadlocks(program, arrays) and not leaves_range:
        for name, paid in reward_models_of(_model(text + staying, constants)[1]).items():
            own = arrays.reward_models[name]
            arrays.reward_models[name] = own._replace(of_states=paid.of_states)
    if not program.has_label("deadlock"):
        arrays.state_labels["deadlock"] += _without_moves(arrays)
    return Built(arrays, valuations, choice_labels, leaves_range, len(program.reward_models))


def _parsed(text: str) -> Any:
    import stormpy

    with tempfile.TemporaryFile() as file:  # it has no name, so a crash leaves nothing behind
        file.write(text.encode())
        file.seek(0)
        path = f"/dev/fd/{file.fileno()}"
        return stormpy.parse_prism_program(path, prism_compatibility=True, simplify=False)


def _model(text: str, constants: dict[str, str]) -> tuple[Any, Any]:
    """The program, with its constants, and its model."""
    import stormpy

    program = _parsed(text)
    if constants:
        values = ",".join(f"{name}={value}" for name, value in constants.items())
        program = stormpy.instantiate_constants(program, values)[0]
    options = stormpy.BuilderOptions()
    for wanted in "all_labels", "all_reward_models", "state_valuations", "choice_labels":
        getattr(options, f"set_build_{wanted}")()
    # Storm's own check of the ranges also refuses probabilities whose sum is rounded.
    options.set_add_out_of_bounds_state()
    return program, stormpy.build_model(program, options=options)


def _formulas(program: Any) -> list[str]:
    """Those that are true or false. Storm lists them only among the names that it has declared."""
    declared = {x.name for x in program.expression_manager.get_variables() if x.has_boolean_type()}
    return sorted(declared - {x.name for x in [*program.constants, *_variables(program)]})


def _variables(program: Any) -> list[Any]:
    variables = [*program.global_integer_variables, *program.global_boolean_variables]
    for module in program.modules:
        variables += [*module.integer_variables, *module.boolean_variables]
    return variables


def _valuations(program: Any, model: Any) -> dict[str, list[int] | list[bool]]:
    values_of = model.state_valuations.get_values_states
    return {x.name: values_of(x.expression_variable) for x in _variables(program)}


def _choice_labels(model: Any) -> dict[str, list[int]]:
    actions = model.choice_labeling
    return {name: list(actions.get_choices(name)) for name in actions.get_labels() - {_STAY}}


def _staying_module(kind: str) -> str:
    action = "<>" if kind == "MA" else f"[{_STAY}]"
    weight = _STAY_RATE if kind == "CTMC" else 1
    return f"\nmodule jaxmdp_staying {action} true -> {weight} : true; endmodule\n"


def _remove_staying(arrays: StormArrays) -> None:
    starts, columns, rates = arrays.matrix
    for state, (start, stop) in enumerate(pairwise(starts)):
        loop = columns.index(state, start, stop)
        if 0 < rates[loop] < 2 * _STAY_RATE:
            rates[loop] = 0


def _may_have_deadlocks(program: Any, arrays: StormArrays) -> bool:
    """A label of the program's own hides Storm's."""
    return program.has_label("deadlock") or bool(arrays.state_labels["deadlock"])


def _without_moves(arrays: StormArrays) -> "array[int]":
    """The states whose rates are all 0."""
    starts, _, rates = arrays.matrix
    rows = enumerate(pairwise(arrays.choice_starts))
    return array("q", [state for state, (a, b) in rows if not any(rates[starts[a] : starts[b]])])
