"""From experiments to a model, with figures for how well it predicts them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from plantloop.core.arrays import Array
from plantloop.core.settings import Settings
from plantloop.experiments.identification.fit import excitation, fir
from plantloop.experiments.identification.fit.channels import (
    Channels,
    PolynomialPredictor,
    best_scaling,
    explained,
    fit_output,
)
from plantloop.experiments.identification.fit.experiment import (
    Deviations,
    Experiment,
    IdentificationError,
    deviations,
)
from plantloop.experiments.identification.fit.polynomial import fit_arx, fit_narimax
from plantloop.experiments.identification.fit.regression import (
    fit_percent,
    half_spans,
    lag_triangle,
)
from plantloop.models.identified import (
    IdentifiedModel,
    ModelChannel,
    ModelInput,
    ModelKind,
    ModelOutput,
    Polynomials,
)

EXPONENTS = (0.5, 0.75, 1.0, 1.5, 2.0, 4.0, 8.0)
MAX_FIR_COEFFICIENTS = 4000

_SAMPLES_PER_COEFFICIENT = 5
_MIN_EXPLAINED = 0.1

_Order = Annotated[int, Field(ge=1, le=10)]


class FitMethod(Settings):
    """How to fit.

    Attributes:
        kind: The model's form.
        validation: The share of each experiment that is held out, at its end.
        dead_time: Seconds, beyond the one sample that every channel has.
        na: The number of poles (arx, narimax).
        nb: The number of coefficients in B; 1 for arx and 2 for narimax by default.
        prefilter: The low-pass filter's pole; 0.9 for arx and 0.95 for narimax by default.
        exponents: Those to try for each input (narimax).
        length: The samples of step response to keep (fir).
        smoothing: The weight of the roughness penalty (fir).
    """

    kind: ModelKind = "narimax"
    validation: Annotated[float, Field(ge=0, le=0.5)] = 0.25
    dead_time: Annotated[float, Field(ge=0, le=1e9)] = 0
    na: _Order = 2
    nb: _Order | None = None
    prefilter: Annotated[float, Field(ge=0, lt=1)] | None = None
    exponents: Annotated[
        list[Annotated[float, Field(ge=0.01, le=16)]], Field(min_length=1, max_length=20)
    ] = Field(default=list(EXPONENTS))
    length: Annotated[int, Field(ge=2, le=2000)] = 200
    smoothing: Annotated[float, Field(ge=0, le=1e6)] = 0.01


@dataclass(frozen=True)
class FitComparison:
    """One output of one experiment against the model, simulated from the inputs alone.

    Attributes:
        experiment: The experiment.
        inputs: Those that move in it. If that is one, the figures are those of a single channel.
        output: The output's tag.
        first: The experiment's sample at which ``predicted`` starts.
        split: The experiment's first sample that was held out, or its length.
        predicted: The output, in its own unit.
        fit: 100·(1 - ‖y - ŷ‖/‖y - mean y‖) over the fitted samples; NaN for a constant y.
        validation_fit: The same over the held-out samples; NaN if there are none.
    """

    experiment: Experiment
    inputs: Sequence[str]
    output: str
    first: int
    split: int
    predicted: Array
    fit: float
    validation_fit: float


@dataclass(frozen=True)
class Identification:
    """A model, how well it does, and what its user should know."""

    model: IdentifiedModel
    comparisons: Sequence[FitComparison]
    warnings: Sequence[str]

    def comparison(self, output: str, input: str) -> FitComparison:
        """Return the output's comparison in the first experiment that moves this input."""
        return next(c for c in self.comparisons if c.output == output and input in c.inputs)


def identify(
    experiments: Sequence[Experiment],
    sample_time: float,
    method: FitMethod,
    units: Mapping[str, str] | None = None,
) -> Identification:
    """Fit one model to experiments that have the same tags and ``sample_time`` (s).

    An experiment that starts at rest is taken about the mean of the last 30 samples before its
    first move, and anything earlier is left out. The first experiment gives the operating point.

    Raises:
        IdentificationError: The data is too short, or lacks excitation.
    """
    inputs, outputs = list(experiments[0].inputs), list(experiments[0].outputs)
    for tag in inputs:
        if tag in outputs:
            raise IdentificationError(f"{tag} cannot be both an input and an output")
        if not any(np.ptp(each.inputs[tag]) for each in experiments):
            raise IdentificationError(
                f"not enough excitation: {tag} never moves; {excitation.ADVICE}"
            )
    used, warnings = [], []
    for each in experiments:
        if any(np.ptp(values) for values in each.inputs.values()):
            used.append(each)
        else:
            warnings.append(f"{each.name} is left out, as no input moves in it")
    delay = round(method.dead_time / sample_time)
    data = [deviations(each, delay, method.validation) for each in used]

    scalings = {
        tag: ModelInput(operating_point=data[0].levels[tag], unit=(units or {}).get(tag, ""))
        for tag in inputs
    }
    if method.kind == "fir":
        channels = _fit_fir(data, inputs, outputs, method, warnings)
    else:
        channels = _fit_polynomials(data, scalings, outputs, method, warnings)
    predictor = PolynomialPredictor(data, scalings, method.length if method.kind == "fir" else 0)
    for tag in inputs:
        if max(explained(predictor, y, channels[y], tag) for y in outputs) < _MIN_EXPLAINED:
            raise IdentificationError(
                f"not enough excitation: no stable response to {tag} stands out from the noise in "
                f"{' or '.join(outputs)}; move it further or for longer, or check the dead time"
            )

    levels = {y: data[0].levels[y] + predictor.predict(0, y, channels[y])[1] for y in outputs}
    model = IdentifiedModel(
        kind=method.kind,
        sample_time=sample_time,
        inputs=scalings,
        outputs={
            y: ModelOutput(operating_point=levels[y], unit=(units or {}).get(y, ""))
            for y in outputs
        },
        channels=[
            _entry(method.kind, y, tag, channels[y][tag], delay)
            for y in outputs
            for tag in inputs
            if tag in channels[y]
        ],
    )
    comparisons = [
        _compare(each, predictor, index, y, channels[y])
        for index, each in enumerate(used)
        for y in outputs
    ]
    for each, prepared in zip(used, data, strict=True):
        if not prepared.at_rest:
            warnings.append(f"{each.name} does not start at rest, so it is taken about its means")
        if method.validation and prepared.split == len(prepared.outputs[outputs[0]]):
            warnings.append(
                f"{each.name} has too few moves to hold any out, so it validates nothing"
            )
    return Identification(model, comparisons, warnings)


def _fit_fir(
    data: Sequence[Deviations],
    inputs: Sequence[str],
    outputs: Sequence[str],
    method: FitMethod,
    warnings: list[str],
) -> dict[str, Channels]:
    lags = fir.fitted_lags(method.length)
    if lags * len(inputs) > MAX_FIR_COEFFICIENTS:
        raise IdentificationError(
            f"a length of {method.length} means {lags * len(inputs)} coefficients for each output, "
            f"and the limit is {MAX_FIR_COEFFICIENTS}; choose a longer sample time"
        )
    excitation.require_samples(data, inputs, lags, needed=lags + 1)
    triangle = lag_triangle(data, inputs, lags, outputs)
    excitation.require_excitation(triangle, inputs, lags)
    responses = fir.impulse_responses(triangle, len(inputs), lags, method.smoothing)
    responses /= half_spans(data, inputs)[:, None, None]
    channels: dict[str, Channels] = {output: {} for output in outputs}
    for tag, response in zip(inputs, responses, strict=True):
        for output, impulse in zip(outputs, response.T, strict=True):
            channels[output][tag] = Polynomials(np.ones(1), impulse[: method.length], np.ones(1))
            if abs(impulse[method.length :].sum()) > 0.1 * np.abs(impulse.cumsum()).max():
                warnings.append(
                    f"{output} has not settled {method.length} samples after a step of {tag}, so "
                    "that gain is uncertain; a greater length may help"
                )
    return channels


def _fit_polynomials(
    data: Sequence[Deviations],
    scalings: dict[str, ModelInput],
    outputs: Sequence[str],
    method: FitMethod,
    warnings: list[str],
) -> dict[str, Channels]:
    """Return the channels, and leave the exponents that were chosen in ``scalings``."""
    form, nb, pole = (fit_arx, 1, 0.9) if method.kind == "arx" else (fit_narimax, 2, 0.95)
    nb, pole = method.nb or nb, pole if method.prefilter is None else method.prefilter
    fit = partial(form, na=method.na, nb=nb, pole=pole)
    inputs, lags = list(scalings), method.na + nb
    excitation.require_samples(data, inputs, lags, needed=_SAMPLES_PER_COEFFICIENT * lags)
    excitation.require_excitation(lag_triangle(data, inputs, lags), inputs, lags)

    searched = {}
    if method.kind == "narimax":
        for tag in inputs:
            candidates = _candidates(data, tag, scalings[tag], method.exponents, warnings)
            scalings[tag] = min(candidates, key=lambda each: abs((each.exponent or 1) - 1))
            if len(candidates) > 1:
                searched[tag] = candidates
    predictor = PolynomialPredictor(data, scalings)
    channels = {output: fit_output(predictor, output, fit) for output in outputs}
    for tag, candidates in searched.items():
        clearest = max(outputs, key=lambda y: explained(predictor, y, channels[y], tag))
        best = best_scaling(data, scalings, tag, candidates, clearest, channels[clearest], fit)
        if best != scalings[tag]:
            scalings[tag] = best
            predictor = PolynomialPredictor(data, scalings)
            channels = {output: fit_output(predictor, output, fit) for output in outputs}
    warnings += [
        f"the channel from {tag} to {output} came out unstable, and is taken as zero"
        for output in outputs
        for tag in inputs
        if tag not in channels[output]
    ]
    return channels


def _candidates(
    data: Sequence[Deviations],
    tag: str,
    linear: ModelInput,
    exponents: list[float],
    warnings: list[str],
) -> list[ModelInput]:
    values = np.unique(np.concatenate([each.inputs[tag] for each in data if tag in each.inputs]))
    if values[0] < 0 or not 1e-15 < linear.operating_point < 1e15:
        warnings.append(f"{tag} is not positive, so it gets no exponent")
        return [linear]
    # The few samples at the base, before a binary signal, are no third level to speak of.
    if len(exponents) > 1 and len(values[values != linear.operating_point]) < 3:
        warnings.append(f"{tag} moves to only two levels, which cannot reveal an exponent; it is 1")
        exponents = [1.0]
    return [linear.model_copy(update={"exponent": exponent}) for exponent in exponents]


def _entry(
    kind: ModelKind, output: str, tag: str, channel: Polynomials, delay: int
) -> ModelChannel:
    b = np.pad(channel.b, (delay, 0))
    if kind == "fir":
        return ModelChannel(output=output, input=tag, step_response=b.cumsum().tolist())
    c = channel.c.tolist() if kind == "narimax" else None
    return ModelChannel(output=output, input=tag, a=channel.a.tolist(), b=b.tolist(), c=c)


def _compare(
    experiment: Experiment,
    predictor: PolynomialPredictor,
    index: int,
    output: str,
    channels: Channels,
) -> FitComparison:
    each, rows = predictor.data[index], predictor.fitted[index]
    measured = experiment.outputs[output][each.first :]
    predicted = each.levels[output] + predictor.predict(index, output, channels)[0]
    return FitComparison(
        experiment,
        list(each.inputs),
        output,
        each.first + rows.start,
        each.first + rows.stop,
        predicted[rows.start :],
        fit_percent(measured[rows], predicted[rows]),
        fit_percent(measured[rows.stop :], predicted[rows.stop :]),
    )
