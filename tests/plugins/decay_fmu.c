/* x' = -k x, x(0) = a, as an FMU 2.0 for model exchange. It crashes if k exceeds limit. */
#include <stdlib.h>

enum { X, SLOPE, A, K, LIMIT, COUNT };
typedef struct { int flags[5]; double next; } Events;

int fmi2Reset(double *v) { v[A] = v[K] = 1; v[LIMIT] = 1e9; return 0; }
void *fmi2Instantiate(void) { double *v = calloc(COUNT, sizeof *v); fmi2Reset(v); return v; }
int fmi2ExitInitializationMode(double *v) { if (v[K] > v[LIMIT]) abort(); v[X] = v[A]; return 0; }
int fmi2GetReal(double *v, unsigned *at, size_t n, double *out) { while (n--) out[n] = v[at[n]]; return 0; }
int fmi2SetReal(double *v, unsigned *at, size_t n, double *in) { while (n--) v[at[n]] = in[n]; return 0; }
int fmi2GetContinuousStates(double *v, double *x) { *x = v[X]; return 0; }
int fmi2SetContinuousStates(double *v, double *x) { v[X] = *x; return 0; }
int fmi2GetDerivatives(double *v, double *dx) { *dx = -v[K] * v[X]; return 0; }
int fmi2GetNominalsOfContinuousStates(double *v, double *x) { *x = 1; return 0; }
int fmi2NewDiscreteStates(double *v, Events *e) { *e = (Events){0}; return 0; }
int fmi2CompletedIntegratorStep(double *v, int keep, int *event, int *end) { return *event = *end = 0; }

#define IDLE(name) int fmi2##name(void) { return 0; }
IDLE(GetTypesPlatform) IDLE(GetVersion) IDLE(SetDebugLogging) IDLE(FreeInstance) IDLE(SetupExperiment)
IDLE(EnterInitializationMode) IDLE(Terminate) IDLE(GetInteger) IDLE(GetBoolean) IDLE(GetString)
IDLE(SetInteger) IDLE(SetBoolean) IDLE(SetString) IDLE(GetFMUstate) IDLE(SetFMUstate)
IDLE(FreeFMUstate) IDLE(SerializedFMUstateSize) IDLE(SerializeFMUstate) IDLE(DeSerializeFMUstate)
IDLE(GetDirectionalDerivative) IDLE(EnterEventMode) IDLE(EnterContinuousTimeMode) IDLE(SetTime)
IDLE(GetEventIndicators)
