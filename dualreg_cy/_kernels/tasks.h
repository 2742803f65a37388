/* Shares numbered tasks within a team of OpenMP's threads.

   An OpenMP loop ends only when every thread has come to its end, so one core that is busy with another program holds
   up each of a pair's hundreds of loops. Here the team is formed once. A thread offers its tasks and starts on them,
   and then waits only for those that have joined in. */
#include <stddef.h>
#ifdef _OPENMP
#include <omp.h>
#else
#define omp_get_thread_num() 0
#endif
#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
#define give_way() SwitchToThread()
#define nap() Sleep(1)
#else
#include <sched.h>
#include <unistd.h>
#define give_way() sched_yield()
#define nap() usleep(500)
#endif
#ifdef __x86_64__
#define spin() __builtin_ia32_pause()
#else
#define spin()
#endif

#define LOAD(place) __atomic_load_n(&(place), __ATOMIC_SEQ_CST)
#define STORE(place, value) __atomic_store_n(&(place), value, __ATOMIC_SEQ_CST)
#define ADD(place, value) __atomic_fetch_add(&(place), value, __ATOMIC_SEQ_CST)
#define OWN_LINE __attribute__((aligned(64))) /* of the cache, so that writing one does not slow down its neighbours */

enum {
    MAX_OFFERS = 8, /* at one time. Two clouds' calls, each with a kernel, make three */
    MAX_SHARES = 16,
    OWNER_SPINS = 10000, /* before it offers its core to other programs: about as long as a few tasks take */
    HELPER_SPINS = 200,  /* a helper that gives way while it is idle is seldom stopped in the middle of a task */
    SPINS_BEFORE_NAPS = 1000000, /* some hundredths of a second, after which a file is probably being read */
};

/* Says whether it ran out of memory. No two tasks that run at once have the same seat, which is below `threads`. */
typedef int (*Task)(const void *job, ptrdiff_t number, int seat);

/* A seat starts on its own share, so that a core meets the same data in each round. */
typedef struct OWN_LINE { ptrdiff_t next, stop; } Share;
typedef struct { Task task; const void *job; int threads, n_shares, seated, failed; Share shares[MAX_SHARES]; } Queue;
typedef struct OWN_LINE { Queue *queue; int is_taken, visitors; } Offer;
typedef struct { Offer offers[MAX_OFFERS]; int is_open; } Team;

static _Thread_local Team *own_team;

static void work_through(Queue *queue, int seat) {
    for (int i = 0; i < queue->n_shares; i++) {
        Share *share = queue->shares + (seat + i) % queue->n_shares;
        for (ptrdiff_t number; (number = ADD(share->next, 1)) < share->stop;)
            if (queue->task(queue->job, number, seat)) STORE(queue->failed, 1);
    }
}

/* The queue is on its owner's stack, and the owner stays until there are no visitors. */
static int visit(Offer *offer) {
    if (!LOAD(offer->queue)) return 0;
    ADD(offer->visitors, 1);
    Queue *queue = LOAD(offer->queue);
    if (queue) {
        int seat = ADD(queue->seated, 1);
        if (seat < queue->threads) work_through(queue, seat);
        STORE(offer->queue, NULL);
    }
    ADD(offer->visitors, -1);
    return 1;
}

static void help_while(int *awaited, int first_offer, int spins) {
    for (int idle = 0; LOAD(*awaited);) {
        int offer = first_offer;
        while (offer < MAX_OFFERS && !visit(own_team->offers + offer)) offer++;
        idle = offer < MAX_OFFERS ? 0 : idle + (idle < SPINS_BEFORE_NAPS);
        if (idle == SPINS_BEFORE_NAPS) nap();
        else if (idle % spins == spins - 1) give_way();
        else spin();
    }
}

/* Calls lead(given) on this thread, while the others help with whatever it offers. */
static void with_team(void (*lead)(void *), void *given, int threads) {
    if (own_team || threads == 1) {
        lead(given);
        return;
    }
    Team team = {.is_open = 1};
#pragma omp parallel num_threads(threads)
    {
        own_team = &team;
        if (omp_get_thread_num()) help_while(&team.is_open, 0, HELPER_SPINS);
        else lead(given), STORE(team.is_open, 0);
        own_team = NULL;
    }
}

static void offer_and_work(void *queue) {
    int number = 0;
    while (number < MAX_OFFERS && __atomic_exchange_n(&own_team->offers[number].is_taken, 1, __ATOMIC_SEQ_CST))
        number++;
    if (number == MAX_OFFERS) {
        work_through(queue, 0);
        return;
    }
    Offer *offer = own_team->offers + number;
    STORE(offer->queue, queue);
    work_through(queue, 0);
    STORE(offer->queue, NULL);
    help_while(&offer->visitors, number + 1, OWNER_SPINS); /* later offers are those that the visitors have made */
    STORE(offer->is_taken, 0);
}

/* Says whether a task ran out of memory. */
static int share_out(Task task, const void *job, ptrdiff_t first, ptrdiff_t stop, int threads) {
    ptrdiff_t count = stop - first, useful = count < threads ? count : threads;
    Queue queue = {task, job, threads, useful < MAX_SHARES ? useful : MAX_SHARES, .seated = 1};
    for (int i = 0; i < queue.n_shares; i++)
        queue.shares[i] = (Share){first + count * i / queue.n_shares, first + count * (i + 1) / queue.n_shares};
    if (useful > 1) with_team(offer_and_work, &queue, threads);
    else work_through(&queue, 0);
    return queue.failed;
}
