"""The filter of `kernels.observer`, in C and in single precision."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._utils.support import Array
from ..identification.kernels import observer
from .c_writer import initialiser, literal
from .filtering import Filter

# A least-squares fit of Mills' ratio, tail over density, by a cubic over a quartic. The C library
# of AVR has no erf.
MILLS = 1.2533083, 0.98952876, 0.34941066, 0.055426591, 1.5872936, 1.0459502, 0.34938883


def table(name: str, values: ArrayLike) -> str:
    """Return the definition of a constant array."""
    sizes = "".join(f"[{size}]" for size in np.shape(values))
    return f"static const float ${{name}}_{name}{sizes} = {initialiser(values)};\n"


def curve_call(name: str, curves: Array, index: str, x: str) -> str:
    """Return an expression for a curve of the table `name` at `x`; straight ones need no table."""
    if is_straight(curves):
        return x
    return (
        f"${{name}}_along(${{name}}_{name}[{index}][0], ${{name}}_{name}[{index}][1], "
        f"{curves.shape[2]}, {x})"
    )


def is_straight(curves: Array) -> bool:
    return bool(np.allclose(curves[:, 0], curves[:, 1], rtol=1e-12, atol=0))


def filter_in_c(model: Filter, curves: dict[str, Array]) -> str:
    """Return the filter's tables and functions, and the tables of further `curves` that bend."""
    curves = {"into": model.input_curves, "back": model.inverses} | curves
    bent = {name: x for name, x in curves.items() if not is_straight(x)}
    tables = {
        name: getattr(model, name) for name in ("A", "B", "C", "D", "Q", "initial", "sensors")
    }
    tables |= bent | ({"levels": model.levels} if model.levels.size else {})
    (n_outputs, size), n_inputs = model.C.shape, len(model.delays)
    text = "".join(table(*item) for item in tables.items())
    text += (
        f"static const int ${{name}}_delays[{n_inputs}] = "
        f"{{{', '.join(map(str, model.delays))}}};\n"
    )
    text += _ALONG * bool(bent) + _FILTER
    fills = {
        "N": size,
        "INPUTS": n_inputs,
        "OUTPUTS": n_outputs,
        "PAST": model.delays.max() + 1,
        "GATE": literal(observer.GATE),
        "LISTED": _LISTED.replace("@COUNT@", str(model.levels.shape[2])) * bool(model.levels.size),
        "LOWER": curve_call("back", model.inverses, "j", "lower"),
        "UPPER": curve_call("back", model.inverses, "j", "upper"),
        "ACTING": curve_call("into", model.input_curves, "i", "inputs[i]"),
    }
    fills |= {
        name: getattr(observer, name)
        for name in ("WHITE", "STEP", "LOWEST", "HIGHEST", "LEVEL", "SCALE", "INTERCEPT")
    }
    fills |= {f"M{n}": literal(x) for n, x in enumerate(MILLS)}
    fills |= {f"PATIENCE{n}": literal(x) for n, x in enumerate(observer.PATIENCE)}
    for name, value in fills.items():
        text = text.replace(f"@{name}@", str(value))
    return text


_ALONG = """
static inline float ${name}_along(const float *knots, const float *values, int count, float x) {
    int n = 1;
    while (n < count - 1 && x > knots[n]) n++;
    n--;
    return values[n] + (values[n + 1] - values[n]) / (knots[n + 1] - knots[n]) * (x - knots[n]);
}
"""

_LISTED = """
        for (i = 0; i < @COUNT@; i++) {
            if (fabsf(z - ${name}_levels[j][1][i]) <= ${name}_levels[j][2][i]) {
                lower = i ? ${name}_levels[j][0][i - 1] : -INFINITY;
                upper = ${name}_levels[j][0][i];
            }
        }"""

_FILTER = """
typedef struct {
    float mean[@N@], covariance[@N@][@N@];
    float past[@INPUTS@][@PAST@]; /* the inputs within the dead time, the present first */
    float input, set_point, lag; /* a controller's last, and what its set point filter withholds */
    unsigned char misses[@OUTPUTS@], started;
} ${name}_state;

/* The normal distribution's tail over its density, for x >= 0. */
static inline float ${name}_mills(float x) {
    return (@M0@ + x * (@M1@ + x * (@M2@ + x * @M3@)))
        / (1.0f + x * (@M4@ + x * (@M5@ + x * (@M6@ + x * @M3@))));
}

/* The mean and the loss of variance of a standard normal x, given near < x < near + width. */
static inline void ${name}_cut(float near, float width, float *shift, float *loss) {
    float far = near + width, a = 1.0f, b = 0.0f, mass;
    if (width < 0.5f && width * near < 1.0f) {
        *loss = 1.0f / (1.0f + width * width / 12.0f);
        *shift = (near + 0.5f * width) * *loss;
        return;
    }
    if (near < -6.0f || near > 6.0f) {
        *shift = near < 0.0f ? 0.0f : near + 1.0f / near;
        *loss = near < 0.0f ? 0.0f : 1.0f - 1.0f / (near * near);
        return;
    }
    if (far < 12.0f) b = expf(0.5f * (near * near - far * far));
    else far = 0.0f;
    mass = ${name}_mills(fabsf(near));
    if (near < 0.0f) mass = 2.5066283f * expf(0.5f * near * near) - mass;
    mass -= b * ${name}_mills(far);
    *shift = (a - b) / mass;
    *loss = *shift * *shift - (near - far * b) / mass;
    *loss = *loss < 0.0f ? 0.0f : *loss > 1.0f ? 1.0f : *loss;
}

/* Return the variance of an output, and give its covariance with the state. */
static inline float ${name}_variance(int j, const float *covariance, float *spare) {
    float variance = 0.0f;
    int i, k;
    for (i = 0; i < @N@; i++) {
        spare[i] = 0.0f;
        for (k = 0; k < @N@; k++) spare[i] += covariance[i * @N@ + k] * ${name}_C[j][k];
        variance += ${name}_C[j][i] * spare[i];
    }
    return variance > 0.0f ? variance : 0.0f;
}

/* Return an output before its curve, for a state of now or of one sample ahead. */
static inline float ${name}_output(const ${name}_state *s, const float *mean, int j, int ahead) {
    float total = ${name}_sensors[j][@INTERCEPT@];
    int i;
    for (i = 0; i < @INPUTS@; i++) {
        int back = ${name}_delays[i] - ahead;
        total += ${name}_D[j][i] * s->past[i][back > 0 ? back : 0];
    }
    for (i = 0; i < @N@; i++) total += ${name}_C[j][i] * mean[i];
    return total;
}

static inline void ${name}_reset(${name}_state *s) {
    int i, k;
    for (i = 0; i < @N@; i++)
        for (k = 0; k < @N@; k++) s->covariance[i][k] = ${name}_initial[i][k];
    for (i = 0; i < @OUTPUTS@; i++) s->misses[i] = 0;
    s->started = 0;
    s->input = s->set_point = s->lag = 0.0f;
}

/* Take in the readings of one sample. A NAN is lost. */
static inline void ${name}_observe(${name}_state *s, const float *readings) {
    int i, j, k;
    for (j = 0; j < @OUTPUTS@; j++) {
        const float *sensor = ${name}_sensors[j];
        float z = readings[j], half = 0.5f * sensor[@STEP@], lower = z - half, upper = z + half;
        float spare[@N@], output, variance, deviation, distance, shift, loss;
        if (!isfinite(z)) continue;
        if (fabsf(z - sensor[@LOWEST@]) < half) lower = -INFINITY;
        if (fabsf(z - sensor[@HIGHEST@]) < half) upper = INFINITY;@LISTED@
        output = ${name}_output(s, s->mean, j, 0);
        lower = (isfinite(lower) ? @LOWER@ : -INFINITY) - output;
        upper = (isfinite(upper) ? @UPPER@ : INFINITY) - output;
        distance = lower > -upper ? lower : -upper;
        variance = ${name}_variance(j, s->covariance[0], spare) + sensor[@WHITE@];
        if (distance > sensor[@LEVEL@] + @GATE@ * sqrtf(variance)) {
            float patience = @PATIENCE0@ + @PATIENCE1@ * distance / sensor[@SCALE@], share;
            if (++s->misses[j] <= (patience < @PATIENCE2@ ? patience : @PATIENCE2@)) continue;
            /* It lasts, so the state is as unknown as it was at first, in proportion. */
            share = ${name}_variance(j, ${name}_initial[0], spare) + 1e-30f;
            share = 4.0f * distance * distance / share;
            for (i = 0; i < @N@; i++)
                for (k = 0; k < @N@; k++) s->covariance[i][k] += share * ${name}_initial[i][k];
            variance = ${name}_variance(j, s->covariance[0], spare) + sensor[@WHITE@];
        }
        s->misses[j] = 0;
        deviation = sqrtf(variance);
        ${name}_cut(distance / deviation, (upper - lower) / deviation, &shift, &loss);
        shift /= lower > -upper ? deviation : -deviation;
        loss *= 0.99999f / variance; /* rounding must leave some variance */
        for (i = 0; i < @N@; i++) {
            s->mean[i] += spare[i] * shift;
            s->covariance[i][i] *= 1.000001f; /* and must not leave a negative one */
            for (k = 0; k < @N@; k++) s->covariance[i][k] -= spare[i] * loss * spare[k];
        }
    }
}

/* Put the inputs in the first places of the delay line. One that is NAN stays as it was. */
static inline void ${name}_hold(${name}_state *s, const float *inputs, int count) {
    int i, k;
    for (i = 0; i < @INPUTS@; i++)
        for (k = 0; k < count && isfinite(inputs[i]); k++) s->past[i][k] = @ACTING@;
}

static inline void ${name}_next_mean(const ${name}_state *s, float *next) {
    int i, k;
    for (i = 0; i < @N@; i++) {
        next[i] = 0.0f;
        for (k = 0; k < @N@; k++) next[i] += ${name}_A[i][k] * s->mean[k];
        for (k = 0; k < @INPUTS@; k++) next[i] += ${name}_B[i][k] * s->past[k][${name}_delays[k]];
    }
}

/* Predict the next sample, under the inputs that are first in the delay line. */
static inline void ${name}_advance(${name}_state *s) {
    float next[@N@], half[@N@][@N@];
    int i, k, m;
    ${name}_next_mean(s, next);
    for (i = 0; i < @N@; i++) {
        s->mean[i] = next[i];
        for (k = 0; k < @N@; k++) {
            half[i][k] = 0.0f;
            for (m = 0; m < @N@; m++) half[i][k] += ${name}_A[i][m] * s->covariance[m][k];
        }
    }
    for (i = 0; i < @N@; i++) {
        for (k = 0; k <= i; k++) {
            float total = ${name}_Q[i][k];
            for (m = 0; m < @N@; m++) total += half[i][m] * ${name}_A[k][m];
            if (k == i && total < ${name}_Q[i][i]) total = ${name}_Q[i][i];
            s->covariance[i][k] = s->covariance[k][i] = total;
        }
    }
    for (i = 0; i < @INPUTS@; i++)
        for (k = @PAST@ - 1; k > 0; k--) s->past[i][k] = s->past[i][k - 1];
}
"""
