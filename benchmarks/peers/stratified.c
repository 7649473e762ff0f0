/* The rates of W3 and W4 by hand, for solvers.c. Every size is known to the compiler. The text before this
 * defines AGES, TOWNS, the arrays numbers, contacts and population, and HOSPITAL for W3.
 *
 * With BY_AGE, age runs fastest in every array, and loops over ages are innermost, so that the compiler
 * vectorises across ages. Without it, the loops follow the model file, as a generator such as odin's would. */

static double beta;
static double mixing[AGES][AGES] ALIGNED; /* contacts over population; transposed BY_AGE */

static inline void mix(const double *restrict infectious, double *restrict force) {
#ifdef BY_AGE
    EACH(a, AGES) force[a] = 0;
    EACH(b, AGES) EACH(a, AGES) force[a] += mixing[b][a] * infectious[b];
#else
    EACH(a, AGES) { double sum = 0; EACH(b, AGES) sum += mixing[a][b] * infectious[b]; force[a] = sum; }
#endif
}

static void set_mixing(void) {
#ifdef BY_AGE
    EACH(a, AGES) EACH(b, AGES) mixing[b][a] = contacts[a * AGES + b] / population[b];
#else
    EACH(a, AGES) EACH(b, AGES) mixing[a][b] = contacts[a * AGES + b] / population[b];
#endif
}

#ifdef HOSPITAL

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
} w;

static void rates(double t, const double *restrict y, double *restrict dy) {
    double infectious[AGES] ALIGNED, force[AGES] ALIGNED, admitted[2];
    EACH(a, AGES) infectious[a] = y[MILD(a)] + y[CASE(a, 0)] + y[CASE(a, 1)];
    mix(infectious, force);
    UNROLLED(c) {
        double taken = 0, demand = 0;
        EACH(a, AGES) {
            UNROLLED(f) taken += y[H(a, c, 0, f, 0)] + (1 - w.leaving[c][0][f]) * y[H(a, c, 0, f, 1)];
            if (c == 0) taken += y[STEP(a, 0)] + y[STEP(a, 1)];
            demand += w.need[c][a] * y[CASE(a, 1)];
        }
        double free = w.beds[c] > taken ? w.beds[c] - taken : 0;
        admitted[c] = demand > free ? free / demand : 1;
    }
    EACH(a, AGES) {
        double infection = beta * force[a] * y[S(a)], onset = w.onset * y[E(a, 1)];
        double recovering = w.mild * y[MILD(a)] + w.stepdown * y[STEP(a, 1)], dying = 0, stepping = 0;
        dy[S(a)] = -infection;
        dy[E(a, 0)] = infection - w.onset * y[E(a, 0)];
        dy[E(a, 1)] = w.onset * y[E(a, 0)] - onset;
        dy[MILD(a)] = (1 - w.hospitalised[a]) * onset - w.mild * y[MILD(a)];
        dy[CASE(a, 0)] = w.hospitalised[a] * onset - w.admission * y[CASE(a, 0)];
        dy[CASE(a, 1)] = w.admission * (y[CASE(a, 0)] - y[CASE(a, 1)]);
        UNROLLED(c) UNROLLED(g) UNROLLED(f) {
            double share = (g ? 1 - admitted[c] : admitted[c]) * (f ? w.dies[c][g][a] : 1 - w.dies[c][g][a]);
            double first = w.leaving[c][g][f] * y[H(a, c, g, f, 0)];
            double last = w.leaving[c][g][f] * y[H(a, c, g, f, 1)];
            dy[H(a, c, g, f, 0)] = w.need[c][a] * y[CASE(a, 1)] * share - first;
            dy[H(a, c, g, f, 1)] = first - last;
            if (f) dying += last; else if (c && !g) stepping += last; else recovering += last;
        }
        dy[STEP(a, 0)] = stepping - w.stepdown * y[STEP(a, 0)];
        dy[STEP(a, 1)] = w.stepdown * (y[STEP(a, 0)] - y[STEP(a, 1)]);
        dy[R(a)] = recovering;
        dy[D(a)] = dying;
    }
}

#else /* W4 */

#define CELLS (TOWNS * AGES)

static struct { double sigma, gamma, visits[TOWNS][TOWNS]; } w; /* visits: where each town meets people */

static void rates(double t, const double *restrict y, double *restrict dy) {
    const double *s = y, *e = y + CELLS, *i = y + 2 * CELLS;
    double met[TOWNS][AGES] ALIGNED, force[AGES] ALIGNED;
#ifdef BY_AGE
    for (int p = 0; p < TOWNS; p += 4) { /* four towns at a time hide the latency of the sums */
        double sums[4][AGES] ALIGNED = {{0}};
        EACH(q, TOWNS) _Pragma("GCC unroll 4") EACH(j, 4) _Pragma("omp simd") EACH(b, AGES)
            sums[j][b] += w.visits[p + j][q] * i[q * AGES + b];
        memcpy(met[p], sums, sizeof sums);
    }
#else
    EACH(p, TOWNS) EACH(b, AGES) {
        double sum = 0;
        EACH(q, TOWNS) sum += w.visits[p][q] * i[q * AGES + b];
        met[p][b] = sum;
    }
#endif
    EACH(p, TOWNS) {
        mix(met[p], force);
        EACH(a, AGES) {
            int at = p * AGES + a;
            double infection = beta * force[a] * s[at], onset = w.sigma * e[at], recovery = w.gamma * i[at];
            dy[at] = -infection;
            dy[CELLS + at] = infection - onset;
            dy[2 * CELLS + at] = onset - recovery;
            dy[3 * CELLS + at] = recovery;
        }
    }
}

#endif

__attribute__((constructor)) static void load(void) {
    memcpy(&w, numbers, sizeof w);
    set_mixing();
}

static void prepare(const double *inputs) { beta = inputs[0]; }
