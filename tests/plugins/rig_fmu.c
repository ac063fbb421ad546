/* One model for FMI 1, 2 and 3, under model exchange and co-simulation:

     x' = -k x + u, from 1          saw' = rate, from 0, and back to 0 on reaching 1
     count rises by 1 each period   dose' = gate ? 1 : 0, and echo = gate ? mode : 0
     y[i] = w[i] x + v[i], for i < n (FMI 3 only)

   Co-simulation takes one Runge-Kutta step for each call. `quirk` selects a fault. Functions that
   do nothing are left to test_fmu_rig.py. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { TIME, X, SAW, DOSE, DX, DSAW, DDOSE, K, RATE, PERIOD, END, U, GATE, MODE, ECHO, COUNT, QUIRK,
       N, Z, W, V = W + 4, Y = V + 4, NEXT = Y + 4, STEPS, CONFIGURING, STEPPED, SIZE };
enum { NONE, EULER, WHOLE_STEPS, NO_EXCHANGE, ROUGH_EXCHANGE, SPIN, NO_SLOPES, CHATTER };
enum { OK, DISCARD = 2, ERROR };
#define OWN_STEP 0.1

static int reset(double *m) {
  double stepped = m[STEPPED];
  memset(m, 0, SIZE * sizeof *m);
  m[X] = m[K] = m[MODE] = m[PERIOD] = m[W] = m[W + 1] = m[W + 2] = m[W + 3] = 1;
  m[N] = 2, m[END] = 1e300, m[STEPPED] = stepped;
  return OK;
}
static void *create(int stepped) {
  double *m = calloc(SIZE, sizeof *m);
  m[STEPPED] = stepped;
  reset(m);
  return m;
}
static void update(double *m) {
  m[DX] = -m[K] * m[X] + m[U], m[DSAW] = m[RATE], m[DDOSE] = m[GATE];
  if (m[QUIRK] == ROUGH_EXCHANGE && !m[STEPPED]) m[DX] += 1e-3 * m[STEPS];
  m[ECHO] = m[GATE] * m[MODE], m[Z] = m[SAW] - 1;
  for (int i = 0; i < 4; i++) m[Y + i] = m[W + i] * m[X] + m[V + i];
}
static int begin(double *m) {
  if (m[QUIRK] == SPIN) {
    fork(); /* as an FMU does that starts a tool */
    for (;;) usleep(1000);
  }
  m[NEXT] = m[TIME] + m[PERIOD];
  return m[QUIRK] == NO_EXCHANGE && !m[STEPPED] ? ERROR : OK;
}
static bool events(double *m, double slack) {
  while (m[TIME] >= m[NEXT] - slack) m[COUNT]++, m[NEXT] += m[PERIOD];
  while (m[SAW] >= 1) m[SAW] = m[QUIRK] == CHATTER ? 1 - 1e-9 : m[SAW] - 1;
  return m[COUNT] >= m[END];
}
static int step(double *m, double now, double h) {
  if (m[QUIRK] == WHOLE_STEPS && fabs(h - OWN_STEP) > 1e-9) return ERROR;
  if (m[QUIRK] == EULER) {
    for (; m[TIME] + OWN_STEP < now + h + 1e-9; m[TIME] += OWN_STEP)
      m[X] += OWN_STEP * (m[U] - m[K] * m[X]), m[SAW] += OWN_STEP * m[RATE];
  } else {
    double z = -m[K] * h;
    m[X] += h * (m[U] - m[K] * m[X]) * (1 + z / 2 + z * z / 6 + z * z * z / 24);
    m[SAW] += h * m[RATE], m[DOSE] += h * m[GATE], m[TIME] = now + h;
  }
  return events(m, 1e-9) ? DISCARD : OK;
}
static int copy(double *to, const double *from, size_t n, size_t expected) {
  memcpy(to, from, expected * sizeof *to);
  return n == expected ? OK : ERROR;
}
static int slopes(double *m, double *dx, size_t n) {
  update(m);
  return m[QUIRK] == NO_SLOPES && m[TIME] > 0.5 ? ERROR : copy(dx, m + DX, n, 3);
}

#define EACH(statement) { \
  size_t j = 0; \
  update(m); \
  for (size_t i = 0; i < n; i++) \
    for (int e = 0; e < (at[i] >= W ? m[N] : 1); e++, j++) statement; \
  return OK; }
#define ACCESS(get, set, type) \
  int get(double *m, unsigned *at, size_t n, type *values) EACH(values[j] = m[at[i] + e]) \
  int set(double *m, unsigned *at, size_t n, type *values) \
    EACH(if (at[i] == N && !m[CONFIGURING]) return ERROR; else m[at[i] + e] = values[j])
#define COMMON(fmi, derivatives, nominals) \
  int fmi##SetTime(double *m, double t) { m[TIME] = t; return OK; } \
  int fmi##GetContinuousStates(double *m, double *x, size_t n) { return copy(x, m + X, n, 3); } \
  int fmi##SetContinuousStates(double *m, double *x, size_t n) { return copy(m + X, x, n, 3); } \
  int fmi##GetEventIndicators(double *m, double *z) { update(m); *z = m[Z]; return OK; } \
  int fmi##derivatives(double *m, double *dx, size_t n) { return slopes(m, dx, n); } \
  int fmi##nominals(double *m, double *x) { x[0] = x[1] = x[2] = 1; return OK; }

typedef struct { char settled, references, states, end, timed; double next; } Events1;
COMMON(rig_fmi, GetDerivatives, GetNominalContinuousStates)
ACCESS(rig_fmiGetReal, rig_fmiSetReal, double)
ACCESS(rig_fmiGetInteger, rig_fmiSetInteger, int)
ACCESS(rig_fmiGetBoolean, rig_fmiSetBoolean, char)
void *rig_fmiInstantiateModel(void) { return create(0); }
void *rig_fmiInstantiateSlave(void) { return create(1); }
int rig_fmiResetSlave(double *m) { return reset(m); }
int rig_fmiInitializeSlave(double *m, double start) { m[TIME] = start; return begin(m); }
int rig_fmiDoStep(double *m, double now, double h) { return step(m, now, h); }
int rig_fmiCompletedIntegratorStep(double *m, char *event) { m[STEPS]++; return *event = 0; }
int rig_fmiEventUpdate(double *m, char partly, Events1 *e) {
  bool end = events(m, 0);
  *e = (Events1){1, 0, 1, end, 1, m[NEXT]};
  return OK;
}
int rig_fmiInitialize(double *m, char controlled, double tolerance, Events1 *e) {
  return begin(m) + rig_fmiEventUpdate(m, 0, e);
}

typedef struct { int again, end, nominals, states, timed; double next; } Events2;
COMMON(fmi2, GetDerivatives, GetNominalsOfContinuousStates)
ACCESS(fmi2GetReal, fmi2SetReal, double)
ACCESS(fmi2GetInteger, fmi2SetInteger, int)
ACCESS(fmi2GetBoolean, fmi2SetBoolean, int)
void *fmi2Instantiate(char *name, int stepped) { return create(stepped); }
int fmi2Reset(double *m) { return reset(m); }
int fmi2SetupExperiment(double *m, int controlled, double tolerance, double start) {
  m[TIME] = start;
  return OK;
}
int fmi2ExitInitializationMode(double *m) { return begin(m); }
int fmi2DoStep(double *m, double now, double h) { return step(m, now, h); }
int fmi2GetBooleanStatus(double *m, int kind, int *ended) { *ended = 1; return OK; }
int fmi2GetRealStatus(double *m, int kind, double *time) { *time = m[TIME]; return OK; }
int fmi2CompletedIntegratorStep(double *m, int keep, int *event, int *end) {
  m[STEPS]++;
  return *event = *end = 0;
}
int fmi2NewDiscreteStates(double *m, Events2 *e) {
  bool end = events(m, 0);
  *e = (Events2){0, end, 0, 1, 1, m[NEXT]};
  return OK;
}

COMMON(fmi3, GetContinuousStateDerivatives, GetNominalsOfContinuousStates)
ACCESS(fmi3GetFloat64, fmi3SetFloat64, double)
ACCESS(fmi3GetInt32, fmi3SetInt32, int32_t)
ACCESS(fmi3GetInt64, fmi3SetInt64, int64_t)
ACCESS(fmi3GetUInt64, fmi3SetUInt64, uint64_t)
ACCESS(fmi3GetBoolean, fmi3SetBoolean, bool)
void *fmi3InstantiateModelExchange(void) { return create(0); }
void *fmi3InstantiateCoSimulation(void) { return create(1); }
int fmi3Reset(double *m) { return reset(m); }
int fmi3EnterConfigurationMode(double *m) { m[CONFIGURING] = 1; return OK; }
int fmi3ExitConfigurationMode(double *m) { m[CONFIGURING] = 0; return OK; }
int fmi3EnterInitializationMode(double *m, bool controlled, double tolerance, double start) {
  m[TIME] = start;
  return OK;
}
int fmi3ExitInitializationMode(double *m) { return begin(m); }
int fmi3DoStep(double *m, double now, double h, bool keep, bool *event, bool *end, bool *early,
               double *reached) {
  int status = step(m, now, h);
  *event = *early = 0, *end = status == DISCARD, *reached = m[TIME];
  return *end ? OK : status;
}
int fmi3CompletedIntegratorStep(double *m, bool keep, bool *event, bool *end) {
  m[STEPS]++;
  return *event = *end = 0;
}
int fmi3UpdateDiscreteStates(double *m, bool *again, bool *end, bool *nominals, bool *states,
                             bool *timed, double *next) {
  *end = events(m, 0), *again = *nominals = 0, *states = *timed = 1, *next = m[NEXT];
  return OK;
}
