/**
 * The C of the addon, which loads kernels, gives them memory and threads, and calls them. It declares the little of
 * Node-API that it uses, which is a stable binary interface, and so needs no headers of Node's.
 */
import { LIMITS } from '../../base/limits.js';
import { CALL_STRUCT, STRICT_MATH } from '../../codegen/c/functions.js';
import { type CFunctions, REGION_ALIGNMENT } from '../../codegen/c/generate.js';
import { MAX_THREADS } from '../wasm/pool.js';

/**
 * Where things are in the request of a call. After these come the size of each open dimension, the number and the
 * count of tasks of each step to run, and the bytes of each tensor. A failed lookup is reported in `site` and `position`.
 */
export const REQUEST = {
  steps: 0,
  threads: 1,
  arenaBytes: 2,
  dims: 3,
  firstOutput: 4,
  site: 5,
  position: 6,
  end: 7,
};

export const STATUS = { done: 0, fault: 1, noMemory: 2, shortTensor: 3 };

/** A kernel's library exports one table: its `bind`, and then its `run` or each of its steps. */
export function kernelSource({ text, bind, run, steps }: CFunctions): string {
  const whole = [bind, ...(run ? [run] : [])].map((name) => ({ name, args: '' }));
  const entries = [...whole, ...(steps ?? []).map(({ name }) => ({ name, args: ', task, thread' }))];
  const wrappers = entries.map(
    ({ name, args }, at) => `static int entry${at}(${STEP_PARAMS}) { return ${name}(call, resident, arena${args}); }`,
  );
  const table = `int (*const einloom_steps[])(${STEP_PARAMS}) = {${entries.map((_, at) => `entry${at}`).join(', ')}};`;
  return [text, ...wrappers, table, ''].join('\n');
}

const STEP_PARAMS = 'struct call *call, char *resident, char *arena, ptrdiff_t task, ptrdiff_t thread';

const NODE_API = `
typedef struct napi_env *env;
typedef struct napi_value *value;
typedef struct napi_callback_info *info;
typedef void finalizer(env, void *, void *);
int napi_get_cb_info(env, info, size_t *, value *, value *, void **);
int napi_create_function(env, const char *, size_t, value (*)(env, info), void *, value *);
int napi_set_named_property(env, value, const char *, value);
int napi_create_string_utf8(env, const char *, size_t, value *);
int napi_get_value_string_utf8(env, value, char *, size_t, size_t *);
int napi_create_int32(env, int32_t, value *);
int napi_get_value_double(env, value, double *);
int napi_create_external(env, void *, finalizer *, void *, value *);
int napi_get_value_external(env, value, void **);
int napi_adjust_external_memory(env, int64_t, int64_t *);
int napi_get_array_length(env, value, uint32_t *);
int napi_get_element(env, value, uint32_t, value *);
int napi_get_typedarray_info(env, value, int *, size_t *, void **, value *, size_t *);
int napi_set_instance_data(env, void *, finalizer *, void *);
int napi_throw_error(env, const char *, const char *);

/* By napi_typedarray_type. */
static const size_t element_bytes[] = {1, 1, 1, 2, 2, 4, 4, 4, 8};

static void get_arguments(env e, info i, size_t count, value *args) { napi_get_cb_info(e, i, &count, args, 0, 0); }

static void *unwrap(env e, value handle) {
  void *data = 0;
  napi_get_value_external(e, handle, &data);
  return data;
}`;

const MEMORY = `
#define HUGE_PAGE ((size_t)2 << 20)
/* A larger arena is given back after each call. */
#define MAX_KEPT_ARENA ((size_t)1 << 30)

struct memory { char *data; size_t bytes; };

/* One fault of a huge page does the work of 512. */
static void prefer_huge_pages(char *data, size_t bytes) {
#ifdef MADV_HUGEPAGE
  uintptr_t start = ((uintptr_t)data + HUGE_PAGE - 1) & -HUGE_PAGE, end = ((uintptr_t)data + bytes) & -HUGE_PAGE;
  if (start < end) madvise((void *)start, end - start, MADV_HUGEPAGE);
#endif
}

static void drop(struct memory *memory) {
  free(memory->data);
  *memory = (struct memory){0};
}

/* Gives whether there now is this much. What the memory held is lost. */
static int reserve(struct memory *memory, double wanted) {
  if (memory->data && wanted <= memory->bytes) return 1;
  drop(memory);
  if (!(wanted < 0x1p53)) return 0;
  size_t bytes = wanted, unit = bytes < HUGE_PAGE / 2 ? ALIGNMENT : HUGE_PAGE;
  size_t whole = (bytes + ALIGNMENT + unit - 1) & -unit;
  void *data;
  if (posix_memalign(&data, unit, whole)) return 0;
  prefer_huge_pages(data, whole);
  *memory = (struct memory){data, whole - ALIGNMENT};
  return 1;
}

static void give_back(env e, struct memory *memory) {
  int64_t total;
  napi_adjust_external_memory(e, -(int64_t)memory->bytes, &total);
  drop(memory);
}

static void collect(env e, void *memory, void *hint) {
  give_back(e, memory);
  free(memory);
}

static value allocate(env e, info i) {
  value args[1], handle;
  double bytes = 0;
  int64_t total;
  get_arguments(e, i, 1, args);
  napi_get_value_double(e, args[0], &bytes);
  struct memory *memory = calloc(1, sizeof *memory);
  if (!memory || !reserve(memory, bytes)) return free(memory), (value)0;
  napi_adjust_external_memory(e, memory->bytes, &total);
  napi_create_external(e, memory, collect, 0, &handle);
  return handle;
}

static value release(env e, info i) {
  value args[1];
  get_arguments(e, i, 1, args);
  give_back(e, unwrap(e, args[0]));
  return 0;
}`;

const THREADS = `
/*
 * Each thread starts on a range of tasks of its own, so that it meets the same data in one step as in the last, and
 * then helps with the others' ranges. The caller works too, and waits only for a worker that has joined in.
 */
#define MAX_THREADS ${MAX_THREADS}
/* How long an idle worker spins before it sleeps. */
#define SPIN_NANOSECONDS 1000000
#define APART __attribute__((aligned(128)))
#ifdef __x86_64__
#define PAUSE() __builtin_ia32_pause()
#else
#define PAUSE() __asm__ volatile("yield")
#endif

struct job { step *function; struct call call; char *resident, *arena; ptrdiff_t threads, failed_task; };

static struct { _Atomic ptrdiff_t next; ptrdiff_t end; } APART ranges[MAX_THREADS];
static struct job *_Atomic open_job APART;
static _Atomic unsigned long round_number;
static _Atomic int joined APART, sleeping, is_closing;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t bell = PTHREAD_COND_INITIALIZER;
static pthread_t handles[MAX_THREADS];
static ptrdiff_t workers;

static void work(struct job *job, ptrdiff_t thread) {
  struct call call = {job->call.tensors, job->call.dims};
  for (ptrdiff_t turn = 0; turn < job->threads; turn++) {
    ptrdiff_t owner = (thread + turn) % job->threads, task;
    while ((task = ranges[owner].next++) < ranges[owner].end) {
      if (!job->function(&call, job->resident, job->arena, task, thread)) continue;
      /* The first task's fault is the one that a single thread would report. */
      pthread_mutex_lock(&lock);
      if (task < job->failed_task) job->failed_task = task, job->call.site = call.site, job->call.position = call.position;
      pthread_mutex_unlock(&lock);
    }
  }
}

static int64_t now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * (int64_t)1000000000 + time.tv_nsec;
}

static void wait_for_round(unsigned long seen) {
  for (int64_t start = now(); round_number == seen && now() - start < SPIN_NANOSECONDS;) PAUSE();
  if (round_number != seen) return;
  pthread_mutex_lock(&lock);
  sleeping++;
  while (round_number == seen) pthread_cond_wait(&bell, &lock);
  sleeping--;
  pthread_mutex_unlock(&lock);
}

static void *serve(void *thread) {
  for (;;) {
    unsigned long seen = round_number;
    if (is_closing) return 0;
    joined++;
    struct job *job = open_job;
    if (job && (ptrdiff_t)thread < job->threads) work(job, (ptrdiff_t)thread);
    joined--;
    wait_for_round(seen);
  }
}

/* The tasks of a thread that cannot start are done by the others. */
static void start_workers(ptrdiff_t count) {
  while (workers < count && !pthread_create(&handles[workers], 0, serve, (void *)(workers + 1))) workers++;
}

static void start_round(void) {
  round_number++;
  if (sleeping) pthread_mutex_lock(&lock), pthread_cond_broadcast(&bell), pthread_mutex_unlock(&lock);
}

static void stop_workers(void) {
  is_closing = 1;
  start_round();
  while (workers > 0) pthread_join(handles[--workers], 0);
}

static int share(struct job *job, ptrdiff_t tasks) {
  start_workers(job->threads - 1);
  for (ptrdiff_t at = 0; at < job->threads; at++)
    ranges[at].next = tasks * at / job->threads, ranges[at].end = tasks * (at + 1) / job->threads;
  job->failed_task = tasks;
  open_job = job;
  start_round();
  work(job, 0);
  open_job = 0;
  for (unsigned spins = 1; joined; spins++) {
    if (spins % 4096) PAUSE();
    else sched_yield();
  }
  return job->failed_task < tasks;
}

static int run_step(struct job *job, ptrdiff_t tasks) {
  if (job->threads > 1 && tasks > 1) return share(job, tasks);
  for (ptrdiff_t task = 0; task < tasks; task++)
    if (job->function(&job->call, job->resident, job->arena, task, 0)) return 1;
  return 0;
}`;

const CALLS = `
#define MAX_DIMS ${LIMITS['open dims']}
#define FEW_TENSORS 64
#define MAX_PATH 4096

/* All kernels share it, since only one runs at a time. */
static struct memory arena;

struct library { void *handle; step *const *steps; };

static void unload(struct library *library) {
  if (library->handle) dlclose(library->handle);
  library->handle = 0;
}

static void collect_library(env e, void *library, void *hint) {
  unload(library);
  free(library);
}

static value open_library(env e, info i) {
  value args[1], handle;
  char path[MAX_PATH] = "";
  get_arguments(e, i, 1, args);
  napi_get_value_string_utf8(e, args[0], path, sizeof path, 0);
  struct library found = {dlopen(path, RTLD_NOW | RTLD_LOCAL)};
  if (found.handle) found.steps = dlsym(found.handle, "einloom_steps");
  struct library *library = found.steps ? malloc(sizeof found) : 0;
  if (!library) {
    const char *reason = dlerror();
    napi_throw_error(e, 0, reason ? reason : "out of memory");
    return unload(&found), (value)0;
  }
  *library = found;
  napi_create_external(e, library, collect_library, 0, &handle);
  return handle;
}

static value close_library(env e, info i) {
  value args[1];
  get_arguments(e, i, 1, args);
  unload(unwrap(e, args[0]));
  return 0;
}

/* An array's own word on its length is not taken: it may have been detached or shrunk, or have a length of its own making. */
static int find_tensors(env e, value list, uint32_t count, const double *bytes, uint32_t first_output, char **tensors) {
  static char nothing[ALIGNMENT];
  for (uint32_t at = 0; at < count; at++) {
    value array;
    void *data = 0;
    size_t length = 0;
    int type = 0;
    if (napi_get_element(e, list, at, &array)) return 0;
    if (napi_get_typedarray_info(e, array, &type, &length, &data, 0, 0) || type > 8) return 0;
    if (length * element_bytes[type] < bytes[at]) return 0;
    tensors[at] = data ? data : nothing;
    if (at >= first_output) prefer_huge_pages(data, bytes[at]);
  }
  return 1;
}

static int run_request(env e, const value *args, double *request, char **tensors, uint32_t count) {
  struct library *library = unwrap(e, args[0]);
  struct memory *resident = unwrap(e, args[1]);
  ptrdiff_t dims[MAX_DIMS], dim_count = request[${REQUEST.dims}], steps = request[${REQUEST.steps}];
  const double *turns = request + ${REQUEST.end} + dim_count;
  for (ptrdiff_t at = 0; at < dim_count; at++) dims[at] = request[${REQUEST.end} + at];
  if (!find_tensors(e, args[3], count, turns + 2 * steps, request[${REQUEST.firstOutput}], tensors)) return ${STATUS.shortTensor};
  if (!resident->data || !reserve(&arena, request[${REQUEST.arenaBytes}])) return ${STATUS.noMemory};
  struct job job = {0, {tensors, dims}, resident->data, arena.data, request[${REQUEST.threads}]};
  int has_failed = 0;
  for (ptrdiff_t at = 0; at < steps && !has_failed; at++) {
    job.function = library->steps[(ptrdiff_t)turns[2 * at]];
    has_failed = run_step(&job, turns[2 * at + 1]);
  }
  if (arena.bytes > MAX_KEPT_ARENA) drop(&arena);
  request[${REQUEST.site}] = job.call.site;
  request[${REQUEST.position}] = job.call.position;
  return has_failed ? ${STATUS.fault} : ${STATUS.done};
}

static value call_library(env e, info i) {
  value args[4], status;
  void *request;
  uint32_t count = 0;
  get_arguments(e, i, 4, args);
  napi_get_typedarray_info(e, args[2], 0, 0, &request, 0, 0);
  /* It fails in a worker that is being terminated. */
  if (napi_get_array_length(e, args[3], &count)) return 0;
  char *few[FEW_TENSORS], **tensors = count <= FEW_TENSORS ? few : malloc(count * sizeof *tensors);
  napi_create_int32(e, tensors ? run_request(e, args, request, tensors, count) : ${STATUS.noMemory}, &status);
  if (tensors != few) free(tensors);
  return status;
}

static value machines(env e, info i) {
  const char *names = "";
#if defined(__x86_64__)
#define HAS __builtin_cpu_supports
  __builtin_cpu_init();
  if (HAS("sse4.1")) names = "sse";
  /* Every processor with these has F16C too. */
  if (HAS("avx2") && HAS("fma")) names = "avx2 sse";
  if (HAS("avx512f") && HAS("avx512vl") && HAS("avx512bw") && HAS("avx512dq")) names = "avx512 avx2 sse";
#elif defined(__aarch64__)
  names = "neon";
#endif
  value result;
  napi_create_string_utf8(e, names, strlen(names), &result);
  return result;
}

static void define(env e, value exports, const char *name, value (*body)(env, info)) {
  value function;
  napi_create_function(e, name, strlen(name), body, 0, &function);
  napi_set_named_property(e, exports, name, function);
}

/* Node unloads the addon when the thread that loaded it ends, so no worker may be left in its code. */
static void shut_down(env e, void *data, void *hint) {
  stop_workers();
  drop(&arena);
}

/* Each of Node's own threads loads a copy of the addon, and so has its own workers and arena. */
value napi_register_module_v1(env e, value exports) {
  napi_set_instance_data(e, &arena, shut_down, 0);
  define(e, exports, "machines", machines);
  define(e, exports, "open", open_library);
  define(e, exports, "close", close_library);
  define(e, exports, "allocate", allocate);
  define(e, exports, "release", release);
  define(e, exports, "call", call_library);
  return exports;
}`;

const HEADERS = ['dlfcn', 'pthread', 'sched', 'stddef', 'stdint', 'stdlib', 'string', 'sys/mman', 'time'];

export function addonSource(): string {
  const includes = HEADERS.map((name) => `#include <${name}.h>`);
  const step = `typedef int step(${STEP_PARAMS});`;
  return [
    '#define _GNU_SOURCE',
    ...includes,
    `#define ALIGNMENT ${REGION_ALIGNMENT}`,
    STRICT_MATH,
    NODE_API,
    CALL_STRUCT,
    step,
    MEMORY,
    THREADS,
    CALLS,
    '',
  ].join('\n');
}
