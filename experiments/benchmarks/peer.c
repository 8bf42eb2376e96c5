/* The evolving host-preference model, for OpenMP and glibc's vector exp. */
#include <math.h>

#define LANES 64

void evolving(long count, const double *attack, const double *rate, const double *start, long steps,
              double *difference) {
#pragma omp parallel for schedule(dynamic)
  for (long first = 0; first < count; first += LANES) {
    double a[LANES], r[LANES], n1[LANES], n2[LANES], p[LANES], x[LANES], total[LANES];
    for (int j = 0; j < LANES; j++) {
      long i = first + j < count ? first + j : count - 1;
      a[j] = attack[i], r[j] = rate[i], x[j] = total[j] = 0;
      n1[j] = start[i], n2[j] = start[count + i], p[j] = start[2 * count + i];
    }
    for (long t = 0; t < steps; t++) {
      double counted = t >= steps / 2;
#pragma omp simd
      for (int j = 0; j < LANES; j++) {
        double z = 1 / (1 + exp(-5 * x[j]));
        double e1 = exp(-a[j] * z * p[j]), e2 = exp(-a[j] * (1 - z) * p[j]);
        double k1 = n1[j] * (1 - e1), wasps = k1 + n2[j] * (1 - e2);
        double h1 = n1[j] * exp(r[j] * (1 - n1[j])) * e1, h2 = n2[j] * exp(r[j] * (1 - n2[j])) * e2;
        x[j] += wasps < 1e-16 ? 0 : 0.25 * (k1 / fmax(wasps, 1e-16) - z);
        p[j] = wasps < 1e-16 ? 0 : wasps;
        n1[j] = h1 < 1e-16 ? 0 : h1;
        n2[j] = h2 < 1e-16 ? 0 : h2;
        total[j] += counted * fabs(n1[j] - n2[j]);
      }
    }
    for (int j = 0; j < LANES && first + j < count; j++)
      difference[first + j] = total[j] / (steps - steps / 2);
  }
}
