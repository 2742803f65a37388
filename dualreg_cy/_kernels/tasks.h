/* Shares numbered tasks among OpenMP's threads. */
#include <stddef.h>
#ifdef _OPENMP
#include <omp.h>
#else
#define omp_in_parallel() 0
#endif

typedef int (*Task)(const void *job, ptrdiff_t number); /* says whether it ran out of memory */
typedef struct { Task task; const void *job; ptrdiff_t next, stop; int failed; } Queue;

static inline void work_through(Queue *queue) {
    for (ptrdiff_t number; (number = __atomic_fetch_add(&queue->next, 1, __ATOMIC_RELAXED)) < queue->stop;)
        if (queue->task(queue->job, number)) __atomic_store_n(&queue->failed, 1, __ATOMIC_RELAXED);
}

/* Within run_together the threads exist already, and each joins in once its own call has ended. */
static inline int share_out(Task task, const void *job, ptrdiff_t first, ptrdiff_t stop, int threads) {
    Queue own = {task, job, first, stop, 0}, *queue = &own;
    if (threads == 1 || stop - first == 1) work_through(queue);
    else if (omp_in_parallel()) {
        for (int helper = 1; helper < threads && helper < stop - first; helper++) {
#pragma omp task
            work_through(queue);
        }
        work_through(queue);
#pragma omp taskwait
    } else {
#pragma omp parallel num_threads(threads)
        work_through(queue);
    }
    return own.failed;
}
