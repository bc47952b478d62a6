/* The motor study of studies.py for this one plant: RK4, with a draw in each lane of the host's vectors. */
#include <string.h>

#define UNROLLED _Pragma("GCC unroll 32")
#if defined __AVX512F__
#define WIDTH 8
#elif defined __AVX__
#define WIDTH 4
#else
#define WIDTH 2
#endif
typedef double lanes __attribute__((vector_size(WIDTH * sizeof(double))));
typedef union {
  struct { lanes x[5], estimate[5], upper[15], energy; };
  lanes all[26];
} joint;

static const double K1 = -0.186, K2 = 0.176, K3 = 0.225, K4 = -0.234, K5 = -0.1081, K7 = 4.643, K8 = -4.448;
static const int ENTRY[5][5] = {
    {0, 1, 2, 3, 4}, {1, 5, 6, 7, 8}, {2, 6, 9, 10, 11}, {3, 7, 10, 12, 13}, {4, 8, 11, 13, 14}};

/* The part of f that is linear at a given slip. The Jacobian shares it. */
static inline void fluxes(const lanes *v, lanes k4, lanes slip, lanes *out) {
  out[0] = K1 * v[0] + v[1] + K2 * v[2];
  out[1] = K1 * v[1] - v[0] + K2 * v[3];
  out[2] = K3 * v[0] + k4 * v[2] + slip * v[3];
  out[3] = K3 * v[1] + k4 * v[3] - slip * v[2];
}

static inline void motor(const lanes *x, lanes k4, lanes *rate) {
  fluxes(x, k4, 1 - x[4], rate);
  rate[0] += 1;
  rate[4] = K5 * (x[0] * x[3] - x[1] * x[2]);
}

static inline lanes current(const lanes *v, int phase) { return K7 * v[phase] + K8 * v[phase + 2]; }

static void rates(const joint *restrict now, lanes k4, joint *restrict rate) {
  const lanes nominal = K4 + (lanes){0}, *z = now->estimate;
  lanes P[5][5], AP[5][5], error[5], energy = {0};
  motor(now->x, k4, rate->x);
  motor(z, nominal, rate->estimate);
  UNROLLED for (int i = 0; i < 5; i++) {
    UNROLLED for (int j = 0; j < 5; j++) P[i][j] = now->upper[ENTRY[i][j]];
    error[i] = now->x[i] - z[i];
    energy += error[i] * error[i];
    fluxes(P[i], nominal, 1 - z[4], AP[i]);
    AP[i][2] -= z[3] * P[i][4];
    AP[i][3] += z[2] * P[i][4];
    AP[i][4] = K5 * (P[i][0] * z[3] - P[i][1] * z[2] - P[i][2] * z[1] + P[i][3] * z[0]);
  }
  rate->energy = energy;
  UNROLLED for (int i = 0; i < 5; i++) {
    const lanes gain[2] = {current(P[i], 0) * (1 / 0.06), current(P[i], 1) * (1 / 0.06)};
    rate->estimate[i] += gain[0] * current(error, 0) + gain[1] * current(error, 1);
    UNROLLED for (int j = i; j < 5; j++) {
      lanes square = P[i][0] * P[0][j];
      UNROLLED for (int k = 1; k < 5; k++) square += P[i][k] * P[k][j];
      rate->upper[ENTRY[i][j]] = AP[i][j] + AP[j][i] + (i == j ? 0.04 : 0) + 1e-4 * square -
                                 gain[0] * current(P[j], 0) - gain[1] * current(P[j], 1);
    }
  }
}

int width(void) { return WIDTH; }

void study(int draws, int steps, const double *k4s, double *energies) {
  static const double START[10] = {0.2, -0.6, -0.4, 0.1, 0.3, 0.5, 0.1, 0.3, -0.2, 0.5}, DT = 0.01;
  static const double WEIGHT[4] = {1. / 6, 1. / 3, 1. / 3, 1. / 6}, REACH[4] = {0.5, 0.5, 1, 0};
  for (int first = 0; first < draws; first += WIDTH) {
    joint state = {0}, stage, next, rate;
    lanes k4;
    memcpy(&k4, k4s + first, sizeof k4);
    for (int i = 0; i < 10; i++) state.all[i] += START[i];
    for (int i = 0; i < 5; i++) state.upper[ENTRY[i][i]] += 0.05;
    for (int step = 0; step < steps; step++)
      UNROLLED for (int s = 0; s < 4; s++) {
        rates(s ? &stage : &state, k4, &rate);
        UNROLLED for (int i = 0; i < 26; i++) {
          const lanes sum = (s ? next.all[i] : state.all[i]) + DT * WEIGHT[s] * rate.all[i];
          if (s == 3) state.all[i] = sum;
          else next.all[i] = sum, stage.all[i] = state.all[i] + DT * REACH[s] * rate.all[i];
        }
      }
    memcpy(energies + first, &state.energy, sizeof k4);
  }
}
