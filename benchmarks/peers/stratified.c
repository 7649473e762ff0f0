/* W3 and W4 by hand, with RK4, for one point at a time. Every size is known to the compiler.
 *
 * With -DBY_AGE, age runs fastest in every array, and loops over ages are innermost, so that the compiler
 * vectorises across ages. Without it, the loops follow the model file, as a generator such as odin's would. */
#include <string.h>

#define EACH(i, n) for (int i = 0; i < (n); i++)
#define ALIGNED __attribute__((aligned(64)))

typedef void Rates(const double *restrict y, double *restrict dy, double beta);

static inline __attribute__((always_inline)) void rk4(Rates *rates, int size, double *restrict y, double beta,
                                                      int steps, double h, double *restrict work) {
    double *restrict k = work, *restrict stage = work + size, *restrict sum = work + 2 * size;
    EACH(step, steps) {
        rates(y, k, beta);
        EACH(i, size) { sum[i] = k[i]; stage[i] = y[i] + 0.5 * h * k[i]; }
        rates(stage, k, beta);
        EACH(i, size) { sum[i] += 2 * k[i]; stage[i] = y[i] + 0.5 * h * k[i]; }
        rates(stage, k, beta);
        EACH(i, size) { sum[i] += 2 * k[i]; stage[i] = y[i] + h * k[i]; }
        rates(stage, k, beta);
        EACH(i, size) y[i] += h / 6 * (sum[i] + k[i]);
    }
}

static double mixing[AGES][AGES] ALIGNED; /* contacts over population; transposed BY_AGE */

static inline void mix(const double *restrict infectious, double *restrict force) {
#ifdef BY_AGE
    EACH(a, AGES) force[a] = 0;
    EACH(b, AGES) EACH(a, AGES) force[a] += mixing[b][a] * infectious[b];
#else
    EACH(a, AGES) { double sum = 0; EACH(b, AGES) sum += mixing[a][b] * infectious[b]; force[a] = sum; }
#endif
}

static void set_mixing(const double *contacts, const double *population) {
#ifdef BY_AGE
    EACH(a, AGES) EACH(b, AGES) mixing[b][a] = contacts[a * AGES + b] / population[b];
#else
    EACH(a, AGES) EACH(b, AGES) mixing[a][b] = contacts[a * AGES + b] / population[b];
#endif
}

/* W3. An array that begins at `first` ages' worth of states has `count` elements for each age. */
#ifdef BY_AGE
#define AT(first, count, a, i) (((first) + (i)) * AGES + (a))
#else
#define AT(first, count, a, i) ((first) * AGES + (a) * (count) + (i))
#endif
#define S(a) AT(0, 1, a, 0)
#define E(a, k) AT(1, 2, a, k)
#define MILD(a) AT(3, 1, a, 0)
#define CASE(a, k) AT(4, 2, a, k)
#define H(a, c, g, f, k) AT(6, 16, a, 8 * (c) + 4 * (g) + 2 * (f) + (k))
#define STEP(a, k) AT(22, 2, a, k)
#define R(a) AT(24, 1, a, 0)
#define D(a) AT(25, 1, a, 0)
#define UNROLLED(i) _Pragma("GCC unroll 2") EACH(i, 2)

static struct {
    double onset, mild, admission, stepdown, beds[2], leaving[2][2][2];
    double hospitalised[AGES], need[2][AGES], dies[2][2][AGES];
} w3;

static void hospital_rates(const double *restrict y, double *restrict dy, double beta) {
    double infectious[AGES] ALIGNED, force[AGES] ALIGNED, admitted[2];
    EACH(a, AGES) infectious[a] = y[MILD(a)] + y[CASE(a, 0)] + y[CASE(a, 1)];
    mix(infectious, force);
    UNROLLED(c) {
        double taken = 0, demand = 0;
        EACH(a, AGES) {
            UNROLLED(f) taken += y[H(a, c, 0, f, 0)] + (1 - w3.leaving[c][0][f]) * y[H(a, c, 0, f, 1)];
            if (c == 0) taken += y[STEP(a, 0)] + y[STEP(a, 1)];
            demand += w3.need[c][a] * y[CASE(a, 1)];
        }
        double free = w3.beds[c] > taken ? w3.beds[c] - taken : 0;
        admitted[c] = demand > free ? free / demand : 1;
    }
    EACH(a, AGES) {
        double infection = beta * force[a] * y[S(a)], onset = w3.onset * y[E(a, 1)];
        double recovering = w3.mild * y[MILD(a)] + w3.stepdown * y[STEP(a, 1)], dying = 0, stepping = 0;
        dy[S(a)] = -infection;
        dy[E(a, 0)] = infection - w3.onset * y[E(a, 0)];
        dy[E(a, 1)] = w3.onset * y[E(a, 0)] - onset;
        dy[MILD(a)] = (1 - w3.hospitalised[a]) * onset - w3.mild * y[MILD(a)];
        dy[CASE(a, 0)] = w3.hospitalised[a] * onset - w3.admission * y[CASE(a, 0)];
        dy[CASE(a, 1)] = w3.admission * (y[CASE(a, 0)] - y[CASE(a, 1)]);
        UNROLLED(c) UNROLLED(g) UNROLLED(f) {
            double share = (g ? 1 - admitted[c] : admitted[c]) * (f ? w3.dies[c][g][a] : 1 - w3.dies[c][g][a]);
            double first = w3.leaving[c][g][f] * y[H(a, c, g, f, 0)];
            double last = w3.leaving[c][g][f] * y[H(a, c, g, f, 1)];
            dy[H(a, c, g, f, 0)] = w3.need[c][a] * y[CASE(a, 1)] * share - first;
            dy[H(a, c, g, f, 1)] = first - last;
            if (f) dying += last; else if (c && !g) stepping += last; else recovering += last;
        }
        dy[STEP(a, 0)] = stepping - w3.stepdown * y[STEP(a, 0)];
        dy[STEP(a, 1)] = w3.stepdown * (y[STEP(a, 0)] - y[STEP(a, 1)]);
        dy[R(a)] = recovering;
        dy[D(a)] = dying;
    }
}

/* Each of `finals` holds the starting state on entry, in the model's order. */
void hospital(const double *numbers, const double *contacts, const double *population, const double *betas,
              int points, int steps, double h, double *finals) {
    static const int firsts[] = {0, 1, 3, 4, 6, 22, 24, 25, 26};
    static double y[26 * AGES] ALIGNED, work[3 * 26 * AGES] ALIGNED;
    memcpy(&w3, numbers, sizeof w3);
    set_mixing(contacts, population);
    EACH(point, points) EACH(is_done, 2) {
        double *state = finals + 26 * AGES * point;
        EACH(part, 8) EACH(a, AGES) EACH(i, firsts[part + 1] - firsts[part]) {
            double *own = y + AT(firsts[part], firsts[part + 1] - firsts[part], a, i);
            if (is_done) *state++ = *own; else *own = *state++;
        }
        if (!is_done) rk4(hospital_rates, 26 * AGES, y, betas[point], steps, h, work);
    }
}

/* W4 */
#define CELLS (TOWNS * AGES)

static struct { double sigma, gamma, visits[TOWNS][TOWNS]; } w4; /* visits: where each town meets people */

static void towns_rates(const double *restrict y, double *restrict dy, double beta) {
    const double *s = y, *e = y + CELLS, *i = y + 2 * CELLS;
    double met[TOWNS][AGES] ALIGNED, force[AGES] ALIGNED;
#ifdef BY_AGE
    for (int p = 0; p < TOWNS; p += 4) { /* four towns at a time hide the latency of the sums */
        double sums[4][AGES] ALIGNED = {{0}};
        EACH(q, TOWNS) _Pragma("GCC unroll 4") EACH(j, 4) _Pragma("omp simd") EACH(b, AGES)
            sums[j][b] += w4.visits[p + j][q] * i[q * AGES + b];
        memcpy(met[p], sums, sizeof sums);
    }
#else
    EACH(p, TOWNS) EACH(b, AGES) {
        double sum = 0;
        EACH(q, TOWNS) sum += w4.visits[p][q] * i[q * AGES + b];
        met[p][b] = sum;
    }
#endif
    EACH(p, TOWNS) {
        mix(met[p], force);
        EACH(a, AGES) {
            int at = p * AGES + a;
            double infection = beta * force[a] * s[at], onset = w4.sigma * e[at], recovery = w4.gamma * i[at];
            dy[at] = -infection;
            dy[CELLS + at] = infection - onset;
            dy[2 * CELLS + at] = onset - recovery;
            dy[3 * CELLS + at] = recovery;
        }
    }
}

void towns(const double *numbers, const double *contacts, const double *population, const double *betas,
           int points, int steps, double h, double *finals) {
    static double y[4 * CELLS] ALIGNED, work[12 * CELLS] ALIGNED;
    memcpy(&w4, numbers, sizeof w4);
    set_mixing(contacts, population);
    EACH(point, points) {
        memcpy(y, finals + 4 * CELLS * point, sizeof y);
        rk4(towns_rates, 4 * CELLS, y, betas[point], steps, h, work);
        memcpy(finals + 4 * CELLS * point, y, sizeof y);
    }
}
