/* Drives the team of tasks.h as the kernels do, for `make sanitize` to run under ThreadSanitizer.

   The sanitizer cannot see the synchronisation inside libgomp. So the two calls that GCC makes of an OpenMP team are
   supplied here on POSIX threads, and tasks.h itself is compiled unchanged. Tasks touch plain memory only: any ordering
   that the team fails to give is then a reported race. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "tasks.h"

enum { MAX_THREADS = MAX_SHARES + 2, TASKS = 40, ROUNDS = 150 };

typedef struct { void (*body)(void *); void *shared; int number; } Member;
static _Thread_local int thread_number;

int omp_get_thread_num(void) { return thread_number; }

static void *run_member(void *given) {
    Member *member = given;
    thread_number = member->number;
    member->body(member->shared);
    return NULL;
}

void GOMP_parallel(void (*body)(void *), void *shared, unsigned threads, unsigned flags) {
    pthread_t others[MAX_THREADS];
    Member members[MAX_THREADS];
    for (unsigned i = 1; i < threads; i++) {
        members[i] = (Member){body, shared, i};
        if (pthread_create(others + i, NULL, run_member, members + i)) abort();
    }
    body(shared);
    for (unsigned i = 1; i < threads; i++) pthread_join(others[i], NULL);
}

static void require(int holds, const char *what) {
    if (!holds) fprintf(stderr, "team_races: %s\n", what), exit(1);
}

static long helped; /* tasks that another thread than their owner ran. It is relaxed, so that it orders nothing */

typedef struct { int threads, failing, input, outputs[TASKS], per_seat[MAX_THREADS]; } Kernel;

static int kernel_task(const void *job, ptrdiff_t number, int seat) {
    Kernel *kernel = (Kernel *)job;
    require(seat < kernel->threads, "a seat is beyond the thread count");
    kernel->outputs[number] += kernel->input;
    kernel->per_seat[seat]++;
    if (seat) __atomic_fetch_add(&helped, 1, __ATOMIC_RELAXED);
    if (number % 8 == 0) give_way(); /* lets the others join in, also on one core */
    return number == kernel->failing;
}

static void run_kernel(int threads, int round) {
    Kernel kernel = {threads, round % 3 ? -1 : round % TASKS, round + 1};
    require(share_out(kernel_task, &kernel, 0, TASKS, threads) == (kernel.failing >= 0), "a failure was lost");
    int seated = 0;
    for (int i = 0; i < TASKS; i++) require(kernel.outputs[i] == round + 1, "a task did not run exactly once");
    for (int i = 0; i < MAX_THREADS; i++) seated += kernel.per_seat[i];
    require(seated == TASKS, "two tasks shared a seat");
}

typedef struct { int threads, round, depth; } Call;

/* As `run_together` does for two clouds: a task offers tasks of its own. Deep enough, the offers run out. */
static int nested_task(const void *job, ptrdiff_t number, int seat) {
    Call inner = *(const Call *)job;
    if (number || !inner.depth--) run_kernel(inner.threads, inner.round);
    else share_out(nested_task, &inner, 0, 2, inner.threads);
    return 0;
}

static void run_pair(void *given) {
    int threads = *(int *)given;
    for (int round = 0; round < ROUNDS; round++) {
        run_kernel(1 + round % threads, round);
        share_out(nested_task, &(Call){threads, round, round % (MAX_OFFERS + 2)}, 0, 2, threads);
    }
}

int main(void) {
    for (int *threads = (int[]){2, 3, 5, MAX_THREADS, 0}; *threads; threads++) {
        with_team(run_pair, threads, *threads);
        for (int round = 0; round < 10; round++) run_kernel(*threads, round); /* each forms a team of its own */
    }
    require(helped > 0, "no thread ever helped, so nothing was tested");
    printf("team_races: no race, with %ld tasks run by helpers\n", helped);
}
