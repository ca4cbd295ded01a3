/**
 * A persistent pool of worker threads on the shared heap. They take their work from a *control block* of shared words.
 * A *job* is one step of a kernel, cut into *tasks*. Every task ever run has a number, its *ticket*. To start a job the
 * caller describes it and raises `LIMIT`, and any thread then claims the next ticket below that. The job cannot change
 * while a ticket is out, so whoever holds one may read it. The caller works too, and so never waits for a worker to wake,
 * only for a task that one has begun.
 */
import { EinloomError } from '../../base/errors.js';
import type { Team } from './executable.js';
import type { Overlap } from './overlap.js';
import { startWorker, type WorkerHandle } from './worker.js';

/** Words of the control block. Those that every task changes have cache lines of their own. */
const NEXT = 0;
const DONE = 32;
/** `NEXT` is the first unclaimed ticket, `DONE` counts finished tasks, and `LIMIT` is the end of the present job. */
const LIMIT = 64;
/** The job: its first ticket, and what to call for each. */
const FIRST = 65;
const MODULE = 66;
const STEP = 67;
const THREADS = 68;
const ARITY = 69;
/** Sleeping workers wait for this count to change. */
const WAKE_UPS = 96;
/** The number, from 1, of a task that threw. */
const FAILED = 97;
/** For each thread, how many messages it has been sent. */
const MESSAGES = 128;
const ARGUMENTS = 384;
/** For each worker, the number from 1 of the task that it is at, or a lower one while it takes the next; otherwise 0. */
const BUSY = 1408;
const WORDS = BUSY + ARGUMENTS - MESSAGES;

export const MAX_THREADS = ARGUMENTS - MESSAGES;

/** Where the task is among the arguments of a step. The thread follows it. */
const TASK_ARGUMENT = 2;

/** How long an idle worker spins before it sleeps. Waking takes about 50 microseconds. */
const SPIN_MS = 1;
/** How often a spinning thread looks at the clock. */
const WORKER_SPINS_PER_CLOCK = 256;
const CALLER_SPINS_PER_CLOCK = 2 ** 16;
/** No task takes this long, so the worker that holds it is lost. */
const STALL_MS = 120_000;

/**
 * A worker cannot receive a message while it is in its loop, so it leaves the loop when it has been sent one. It checks
 * for that after it has read the limit, so it never takes a ticket for a module that it has not received.
 */
const workerSource = (): string => `(reply) => {
  const instances = new Map();
  let control, memory, thread, received = 0;
  const work = (ticket) => {
    const task = (ticket - control[${FIRST}]) | 0;
    try {
      const args = control.slice(${ARGUMENTS}, ${ARGUMENTS} + control[${ARITY}]);
      args[${TASK_ARGUMENT}] = task;
      args[${TASK_ARGUMENT + 1}] = thread;
      instances.get(control[${MODULE}])['step' + control[${STEP}]](...args);
    } catch {
      Atomics.store(control, ${FAILED}, task + 1);
    }
    Atomics.add(control, ${DONE}, 1);
  };
  const serve = () => {
    for (let idle = performance.now(), spins = 0; ; ) {
      const wakeUps = Atomics.load(control, ${WAKE_UPS});
      const ticket = Atomics.load(control, ${NEXT});
      const limit = Atomics.load(control, ${LIMIT});
      if (Atomics.load(control, ${MESSAGES} + thread) !== received) return;
      if (((limit - ticket) | 0) > 0 && thread < Atomics.load(control, ${THREADS})) {
        Atomics.store(control, ${BUSY} + thread, Math.max(0, (ticket - control[${FIRST}]) | 0) + 1);
        if (Atomics.compareExchange(control, ${NEXT}, ticket, ticket + 1) === ticket) work(ticket);
        Atomics.store(control, ${BUSY} + thread, 0);
        spins = 0;
      } else if (spins++ === 0) idle = performance.now();
      else if (spins % ${WORKER_SPINS_PER_CLOCK} === 0 && performance.now() - idle > ${SPIN_MS}) {
        Atomics.wait(control, ${WAKE_UPS}, wakeUps);
        spins = 0;
      }
    }
  };
  return (message) => {
    received++;
    if (message.control) ({ control, memory, thread } = message);
    else if (!message.module) instances.delete(message.id);
    else {
      instances.set(message.id, new WebAssembly.Instance(message.module, { env: { memory } }).exports);
      reply(message.id);
    }
    serve();
  };
}`;

interface PoolMember {
  readonly worker: WorkerHandle;
  readonly thread: number;
  /** What to call when it has instantiated each module that it has been sent. */
  readonly awaited: Map<number, (error?: Error) => void>;
}

export class Pool {
  private failure?: Error;
  private readonly control = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT * WORDS));
  private readonly members: Promise<PoolMember>[] = [];
  /** The members that have answered, by thread from 1. */
  private running: readonly PoolMember[] = [];
  private readonly abandoned = new FinalizationRegistry<() => void>((dispose) => dispose());
  private modules = 0;

  constructor(private readonly memory: WebAssembly.Memory) {}

  get isBroken(): boolean {
    return this.failure !== undefined;
  }

  async team(module: WebAssembly.Module, count: number): Promise<Team> {
    const id = ++this.modules;
    while (this.members.length < count - 1) this.members.push(this.startMember(this.members.length + 1));
    const members = await Promise.all(this.members.slice(0, count - 1));
    await Promise.all(members.map((member) => this.install(member, id, module)));
    if (members.length > this.running.length) this.running = members;
    return this.teamOf(members, id);
  }

  /** A team at once, if enough workers are running. Until one has the module, the others take its tickets. */
  teamNow(module: WebAssembly.Module, count: number): Team | undefined {
    if (this.running.length < count - 1) return undefined;
    const id = ++this.modules;
    const members = this.running.slice(0, count - 1);
    for (const member of members) this.send(member, { id, module });
    return this.teamOf(members, id);
  }

  private teamOf(members: readonly PoolMember[], id: number): Team {
    const count = members.length + 1;
    const dispose = this.disposer(members, id);
    const team: Team = {
      wake: () => this.wakeAll(),
      share: (step, tasks, own, args, overlap) => this.share([id, step, count], tasks, own, args, overlap),
      dispose,
    };
    this.abandoned.register(team, dispose);
    return team;
  }

  /** A method of its own, so that the closure does not hold the team that it is to outlive. */
  private disposer(members: readonly PoolMember[], id: number): () => void {
    return () => {
      for (const member of members) this.send(member, { id });
    };
  }

  private async startMember(thread: number): Promise<PoolMember> {
    const awaited: PoolMember['awaited'] = new Map();
    const worker = await startWorker(workerSource(), {
      reply: (id) => awaited.get(id as number)?.(),
      failure: (error) => {
        this.break(error);
        for (const settle of awaited.values()) settle(error);
      },
    });
    const member = { worker, thread, awaited };
    this.send(member, { control: this.control, memory: this.memory, thread });
    return member;
  }

  private install(member: PoolMember, id: number, module: WebAssembly.Module): Promise<void> {
    const { worker, awaited } = member;
    return new Promise((resolve, reject) => {
      awaited.set(id, (error) => {
        awaited.delete(id);
        worker.hold(awaited.size > 0);
        if (error) reject(error);
        else resolve();
      });
      worker.hold(true);
      if (this.failure) awaited.get(id)?.(this.failure);
      else this.send(member, { id, module });
    });
  }

  private send({ worker, thread }: PoolMember, message: object): void {
    Atomics.add(this.control, MESSAGES + thread, 1);
    worker.post(message);
    this.wakeAll();
  }

  private wakeAll(): void {
    Atomics.add(this.control, WAKE_UPS, 1);
    Atomics.notify(this.control, WAKE_UPS);
  }

  private break(error: Error): void {
    this.failure ??= error;
    for (const member of this.members) member.then(({ worker }) => worker.stop()).catch(() => {});
  }

  private share(
    job: readonly number[],
    tasks: number,
    own: (...args: number[]) => void,
    args: number[],
    overlap: Overlap,
  ): void {
    const { control } = this;
    if (this.failure) throw this.lost();
    const first = control[LIMIT];
    const limit = (first + tasks) | 0;
    control.set([first, ...job, args.length], FIRST);
    control.set(args, ARGUMENTS);
    for (let ready = 0; ready < tasks; ) {
      ready = overlap.feed();
      Atomics.store(control, LIMIT, first + ready);
      this.wakeAll();
    }
    for (let ticket = Atomics.load(control, NEXT); ticket !== limit; ticket = Atomics.load(control, NEXT)) {
      if (Atomics.compareExchange(control, NEXT, ticket, ticket + 1) !== ticket) continue;
      args[TASK_ARGUMENT] = (ticket - first) | 0;
      try {
        own(...args);
      } catch {
        Atomics.store(control, FAILED, args[TASK_ARGUMENT] + 1);
      }
      Atomics.add(control, DONE, 1);
      overlap.drain(this.finishedTasks(first));
    }
    overlap.drain(this.finishedTasks(first));
    this.waitFor(limit);
    overlap.drain(tasks);
    const failed = Atomics.exchange(control, FAILED, 0);
    if (failed === 0) return;
    // If the task itself is at fault, running it here raises its error with the details.
    own(...args.with(TASK_ARGUMENT, failed - 1));
    throw new EinloomError('device', 'A worker thread failed while it ran part of this kernel.');
  }

  /** How many of the job's tasks, from the first on, are certain to be done. */
  private finishedTasks(first: number): number {
    const { control } = this;
    let finished = (Atomics.load(control, NEXT) - first) | 0;
    for (let thread = 1; thread < control[THREADS]; thread++) {
      const busy = Atomics.load(control, BUSY + thread);
      if (busy > 0) finished = Math.min(finished, busy - 1);
    }
    return finished;
  }

  /** A page's main thread may not sleep, and the wait is for one short task. */
  private waitFor(limit: number): void {
    const start = performance.now();
    for (let spins = 1; Atomics.load(this.control, DONE) !== limit; spins++) {
      if (spins % CALLER_SPINS_PER_CLOCK > 0 || performance.now() - start < STALL_MS) continue;
      this.break(new Error('A worker thread stopped answering.'));
      throw this.lost();
    }
  }

  private lost(): EinloomError {
    const cause = this.failure;
    return new EinloomError('device', `${cause?.message} Compile the kernel again to get new threads.`, { cause });
  }
}
