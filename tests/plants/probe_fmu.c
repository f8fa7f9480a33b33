/* An FMU for FMI 2 and FMI 3 with none of the optional functions. It shows what it is given: a variable of any
   type is a number in `v`, at its value reference. X rises by 1 + U each second. At the time AT it does ACT. */
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

enum { X, U, POINT, LENGTH, AT, ACT, GIVEN, TAKEN, COUNT };
enum { NOTHING, END, END_DISCARDED, DISCARD, FAIL, RETURN, STALL, REFUSE, NOT_A_NUMBER };
typedef void (*Logger2)(void *, const char *, int, const char *, const char *, ...);
typedef void (*Logger3)(void *, int, const char *, const char *);
typedef struct { long double v[COUNT], reached; Logger2 log2; Logger3 log3; bool logging, ended; } Probe;

static int say(Probe *p, int status) {
    if (p->logging && p->log2)
        p->log2(p, "probe", status, "", "#r0# is %.2f in %s ##%d, 100%% full", (double)p->v[X], "tank", 4);
    if (p->logging && p->log3) p->log3(p, status, "", "x is 100% spent");
    return status;
}

static int step(Probe *p, double t, double h, bool *early) {
    long double *v = p->v;
    int act = v[AT] <= t + h ? v[ACT] : NOTHING;
    v[POINT] = t, v[LENGTH] = h, v[TAKEN] = v[GIVEN];
    if (act && act != NOT_A_NUMBER) *early = v[AT] < t + h, h = v[AT] - t;
    v[X] += (1 + v[U]) * h, p->reached = t + h;
    p->ended = act == END || act == END_DISCARDED;
    if (act == RETURN) v[ACT] = NOTHING;
    if (act == NOT_A_NUMBER) v[X] = strtod("nan", NULL), say(p, 1);
    if (act == FAIL) return say(p, 3);
    return act == DISCARD || act == END_DISCARDED || (act == END && p->log2) ? say(p, 2) : 0;
}

void *fmi2Instantiate(char *name, int kind, char *guid, char *path, Logger2 *callbacks, int visible, int on) {
    Probe *p = calloc(1, sizeof(Probe));
    p->log2 = callbacks[0], p->logging = on;
    return p;
}
void *fmi3InstantiateCoSimulation(char *name, char *token, char *path, bool visible, bool on, bool events,
                                  bool early, void *needed, size_t count, void *environment, Logger3 log) {
    Probe *p = calloc(1, sizeof(Probe));
    p->log3 = log, p->logging = on;
    return p;
}
int fmi2SetupExperiment(Probe *p) { return 0; }
#ifndef NO_STEP
int fmi2DoStep(Probe *p, double t, double h) { bool early; return step(p, t, h, &early); }
int fmi3DoStep(Probe *p, double t, double h, bool _, bool *event, bool *ends, bool *early, double *reached) {
    int status = step(p, t, h, early);
    *ends = p->ended, *reached = p->reached;
    return status;
}
#endif
#ifndef NO_STATUS
int fmi2GetBooleanStatus(Probe *p, int kind, int *value) { *value = p->ended; return kind == 3 ? 0 : 2; }
int fmi2GetRealStatus(Probe *p, int kind, double *value) { *value = p->reached; return kind == 2 ? 0 : 2; }
#endif

#define LIFE(fmi) \
    int fmi##EnterInitializationMode(Probe *p) { return 0; } \
    int fmi##ExitInitializationMode(Probe *p) { return p->v[ACT] == REFUSE ? say(p, 3) : 0; } \
    int fmi##Terminate(Probe *p) { return 0; } \
    void fmi##FreeInstance(Probe *p) { free(p); }
#define ACCESS(fmi, Name, type) \
    int fmi##Get##Name(Probe *p, unsigned *at, size_t n, type *value) { *value = p->v[*at]; return 0; } \
    int fmi##Set##Name(Probe *p, unsigned *at, size_t n, type *value) { p->v[*at] = *value; return 0; }
LIFE(fmi2) ACCESS(fmi2, Real, double) ACCESS(fmi2, Integer, int) ACCESS(fmi2, Boolean, int)
LIFE(fmi3) ACCESS(fmi3, Float64, double) ACCESS(fmi3, Float32, float) ACCESS(fmi3, Boolean, bool)
ACCESS(fmi3, Int8, int8_t) ACCESS(fmi3, UInt8, uint8_t) ACCESS(fmi3, Int64, int64_t)
ACCESS(fmi3, UInt64, uint64_t)
