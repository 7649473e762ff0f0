/* Solvers for one point at a time. The text before this defines SIZE, INPUTS, prepare(inputs) and
 * rates(t, y, dy), so the compiler sees the model and the solver together. Each of `finals` holds the
 * starting state on entry. */

void rates_at(const double *inputs, double t, const double *y, double *dy) {
    prepare(inputs);
    rates(t, y, dy);
}

void rk4(const double *inputs, int points, double t_end, double steps, double unused, double *finals) {
    static double y[SIZE] ALIGNED, k[SIZE] ALIGNED, stage[SIZE] ALIGNED, sum[SIZE] ALIGNED;
    const double h = t_end / steps;
    EACH(point, points) {
        prepare(inputs + INPUTS * point);
        memcpy(y, finals + SIZE * point, sizeof y);
        EACH(step, (int)steps) {
            rates(step * h, y, k);
            EACH(i, SIZE) { sum[i] = k[i]; stage[i] = y[i] + 0.5 * h * k[i]; }
            rates((step + 0.5) * h, stage, k);
            EACH(i, SIZE) { sum[i] += 2 * k[i]; stage[i] = y[i] + 0.5 * h * k[i]; }
            rates((step + 0.5) * h, stage, k);
            EACH(i, SIZE) { sum[i] += 2 * k[i]; stage[i] = y[i] + h * k[i]; }
            rates((step + 1) * h, stage, k);
            EACH(i, SIZE) y[i] += h / 6 * (sum[i] + k[i]);
        }
        memcpy(finals + SIZE * point, y, sizeof y);
    }
}

/* Dormand and Prince (1980), with the step control of Hairer, Norsett and Wanner's DOPRI5. */
static const double NODES[7] = {0, 0.2, 0.3, 0.8, 8. / 9, 1, 1};
static const double WEIGHTS[7][6] = {
    {0},
    {0.2},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
static const double ERRORS[7] = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};
#define STAGES(j, n) _Pragma("GCC unroll 7") EACH(j, n)

void dopri5(const double *inputs, int points, double t_end, double rtol, double atol, double *finals) {
    static double y[SIZE] ALIGNED, stage[SIZE] ALIGNED, k[7][SIZE] ALIGNED;
    EACH(point, points) {
        prepare(inputs + INPUTS * point);
        memcpy(y, finals + SIZE * point, sizeof y);
        double t = 0, h = 1e-5 * t_end, last = 1e-4;
        rates(t, y, k[0]);
        for (int tries = 0; t < t_end && tries < 1000000; tries++) {
            h = fmin(h, t_end - t);
            STAGES(s, 7) if (s) {
                EACH(i, SIZE) {
                    double slope = 0;
                    STAGES(j, s) slope += WEIGHTS[s][j] * k[j][i];
                    stage[i] = y[i] + h * slope;
                }
                rates(t + NODES[s] * h, stage, k[s]);
            }
            double norm = 1e-30;
            EACH(i, SIZE) {
                double error = 0;
                STAGES(j, 7) error += ERRORS[j] * k[j][i];
                error *= h / (atol + rtol * fmax(fabs(y[i]), fabs(stage[i])));
                norm += error * error / SIZE;
            }
            norm = sqrt(norm);
            double change = 0.9 * pow(norm, -0.17);
            if (norm <= 1) {
                t = h < t_end - t ? t + h : t_end;
                memcpy(y, stage, sizeof y);
                memcpy(k[0], k[6], sizeof y);
                change *= pow(last, 0.04);
                last = fmax(norm, 1e-4);
            }
            h *= fmin(fmax(change, 0.2), 10);
        }
        memcpy(finals + SIZE * point, y, sizeof y);
    }
}

/* What deSolve calls. */
void initmod(void (*odeparms)(int *, double *)) {
    static double inputs[INPUTS];
    int count = INPUTS;
    odeparms(&count, inputs);
    prepare(inputs);
}

void derivs(int *states, double *t, double *y, double *dy, double *out, int *sizes) { rates(*t, y, dy); }
