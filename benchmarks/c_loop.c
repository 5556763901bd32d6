/* The Kalman log-likelihood of one series, as a plain loop. M, the number of states, is set at compilation.
   It skips missing values and the transition's zeros, and has no diffuse start, checks or steady state. */

#include <math.h>

double log_likelihood(long steps, const double *y, const double transition[M][M], const double *state_variances,
                      const double *design, double noise_variance, double start_variance) {
    double mean[M] = {0}, cov[M][M] = {{0}}, total = 0;
    for (int i = 0; i < M; i++) cov[i][i] = start_variance;

    int count = 0, row[M * M], column[M * M];
    double value[M * M];
    for (int i = 0; i < M; i++)
        for (int j = 0; j < M; j++)
            if (transition[i][j] != 0) row[count] = i, column[count] = j, value[count++] = transition[i][j];

    for (long t = 0; t < steps; t++) {
        if (!isnan(y[t])) {
            double cross[M] = {0}, innovation = y[t], variance = noise_variance;
            for (int i = 0; i < M; i++)
                for (int j = 0; j < M; j++) cross[j] += design[i] * cov[i][j];
            for (int i = 0; i < M; i++) innovation -= design[i] * mean[i], variance += design[i] * cross[i];
            double precision = 1 / variance;
            for (int i = 0; i < M; i++) {
                mean[i] += cross[i] * precision * innovation;
                for (int j = 0; j < M; j++) cov[i][j] -= cross[i] * cross[j] * precision;
            }
            total -= 0.5 * (log(2 * M_PI * variance) + innovation * innovation * precision);
        }

        double next[M] = {0}, left[M][M] = {{0}}, both[M][M] = {{0}};
#if M <= 4 /* so few states that the unrolled dense product is quicker */
        for (int i = 0; i < M; i++)
            for (int k = 0; k < M; k++) {
                next[i] += transition[i][k] * mean[k];
                for (int j = 0; j < M; j++) left[i][j] += transition[i][k] * cov[k][j];
            }
        for (int i = 0; i < M; i++)
            for (int k = 0; k < M; k++)
                for (int j = 0; j < M; j++) both[i][j] += transition[i][k] * left[j][k];
#else
        for (int k = 0; k < count; k++) {
            next[row[k]] += value[k] * mean[column[k]];
            for (int j = 0; j < M; j++) left[row[k]][j] += value[k] * cov[column[k]][j];
        }
        for (int k = 0; k < count; k++)
            for (int j = 0; j < M; j++) both[row[k]][j] += value[k] * left[j][column[k]];
#endif
        for (int i = 0; i < M; i++) {
            mean[i] = next[i];
            for (int j = 0; j < M; j++) cov[i][j] = both[i][j];
            cov[i][i] += state_variances[i];
        }
    }
    return total;
}
