/* The reference solver: Gragg's midpoint rule, extrapolated to order 14, in extended precision.
   Conditions are frozen within a step, and steps end where one changes. model.h comes from reference.py. */
#include <math.h>
#include <string.h>

typedef long double real;
#define HELD(i, value) (thawed ? (modes[i] = (value)) : modes[i])
#include "model.h"
#define COLUMNS 7
#define EACH(i) for (int i = 0; i < STATES; i++)

/* Takes one step, and returns its error as a multiple of the tolerance. */
static real step(real t, const real *y, const real *p, real *modes, real h, real tolerance, real *out) {
    real table[COLUMNS][STATES], first[STATES], f[STATES], at[STATES], worst = 0;
    rates(t, y, p, modes, 0, first);
    for (int k = 0; k < COLUMNS; k++) {
        int n = 2 * (k + 1);
        real d = h / n, before[STATES], now[STATES]; /* changes since the step began */
        EACH(i) before[i] = 0, now[i] = d * first[i];
        for (int m = 1; m < n; m++) {
            EACH(i) at[i] = y[i] + now[i];
            rates(t + m * d, at, p, modes, 0, f);
            EACH(i) { real next = before[i] + 2 * d * f[i]; before[i] = now[i], now[i] = next; }
        }
        EACH(i) table[k][i] = now[i];
        for (int j = k - 1; j >= 0; j--) {
            real weight = 1 / ((real)(k + 1) * (k + 1) / ((j + 1) * (j + 1)) - 1);
            EACH(i) table[j][i] = table[j + 1][i] + (table[j + 1][i] - table[j][i]) * weight;
        }
    }
    EACH(i) {
        out[i] = y[i] + table[0][i];
        real size = fabsl(y[i]) + fabsl(out[i]) + NEGLIGIBLE;
        real error = fabsl(table[0][i] - table[1][i]) / (tolerance * size);
        if (!(error <= worst)) worst = isnan(error) ? INFINITY : error;
    }
    return worst;
}

/* Whether a condition has changed, or with `turning`, whether a state marked there has begun to fall. */
static int has_changed(real t, const real *y, const real *p, const real *modes, const int *turning) {
    real later[MODES + 1], f[STATES];
    rates(t, y, p, later, 1, f);
    for (int i = 0; i < MODES; i++) if (later[i] != modes[i]) return 1;
    EACH(i) if (turning && turning[i] && f[i] < 0) return 1;
    return 0;
}

static void note(real t, const real *y, const real *p, real *values, double *highest, double *largest) {
    quantities(t, y, p, values);
    for (int i = 0; i < QUANTITIES; i++) {
        highest[i] = fmax(highest[i], values[i]);
        largest[i] = fmax(largest[i], fabsl(values[i]));
    }
}

/* Fills `out` with a row of quantities for each time, then their peaks, then their largest magnitudes. */
void solve(const double *inputs, const double *times, int count, int peaks, double tolerance, double nudge, double *out) {
    real p[PARAMETERS + 1], y[STATES], next[STATES], f[STATES], modes[MODES + 1], values[QUANTITIES];
    real t = 0, end = times[count - 1], h = 1e-7L * end;
    double *highest = out + count * QUANTITIES, *largest = highest + QUANTITIES;
    for (int i = 0; i < PARAMETERS; i++) p[i] = inputs[i];
    for (int i = 0; i < QUANTITIES; i++) highest[i] = -INFINITY, largest[i] = 0;
    initial(p, y);
    EACH(i) y[i] *= 1 + (real)nudge * (i % 2 ? -1 - i : 1 + i);
    note(t, y, p, values, highest, largest);
    for (int row = 0, steps = 0; row < count; row++) {
        while (t < times[row]) {
            if (++steps > 200000) return;
            rates(t, y, p, modes, 1, f);
            real length = fminl(fminl(h, longest(t, y, p)), fminl(times[row] - t, end / 16));
            real error = step(t, y, p, modes, length, tolerance, next);
            h = length * fmax(0.2, fmin(4, 0.8 * pow(error + 1e-30, -1.0 / 13)));
            if (error > 1 && length > 1e-19L * t + 1e-30L * end) continue;
            int turning[STATES], turns = 0;
            EACH(i) turning[i] = peaks && f[i] * length > 1e-15L * fabsl(y[i]) && y[i] + f[i] * length > highest[i];
            if (has_changed(t + length, next, p, modes, turning)) {
                real safe = 0;
                turns = !has_changed(t + length, next, p, modes, NULL);
                for (int halving = 0; halving < (turns ? 28 : 64); halving++) {
                    real middle = (safe + length) / 2, trial[STATES];
                    step(t, y, p, modes, middle, tolerance, trial);
                    if (!has_changed(t + middle, trial, p, modes, turning)) safe = middle;
                    else length = middle, memcpy(next, trial, sizeof next);
                }
            }
            t = length == times[row] - t ? times[row] : t + length;
            memcpy(y, next, sizeof y);
            note(t, y, p, values, highest, largest);
        }
        for (int i = 0; i < QUANTITIES; i++) out[row * QUANTITIES + i] = values[i];
    }
}
